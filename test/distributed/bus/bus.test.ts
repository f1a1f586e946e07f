import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { startBroker } from "../../../src/distributed/bus/broker.js";
import { connectBus } from "../../../src/distributed/bus/bus.js";
import { maxMessageBytes } from "../../../src/distributed/bus/fragments.js";
import { InputError } from "../../../src/support/errors.js";
import { eventually } from "../../support/eventually.js";
import { startNats } from "../../support/servers.js";
import { collect, openBus } from "./support.js";

const servers = {
  "nats-server": async () => {
    const { access, stop } = await startNats({ token: "sesame" });
    return { access, close: stop };
  },
  "the built-in broker": startBroker,
};

describe.each(Object.entries(servers))("a bus on %s", (_, start) => {
  let server: Awaited<ReturnType<typeof startBroker>>;
  beforeAll(async () => {
    server = await start();
  });
  afterAll(() => server.close());

  it("delivers a publisher's messages in order, to every subscriber and to itself", async () => {
    const [first, second] = [await openBus(server.access), await openBus(server.access)];
    const heard = [await collect(first, "a.b"), await collect(second, "a.b")];
    const messages = Array.from({ length: 500 }, (_, index) => ({ index, text: "é\r\n😀" }));
    for (const message of messages) first.publish("a.b", message);
    await eventually(() => expect(heard).toEqual([messages, messages]));
  });

  it("matches * with one token and > with one or more", async () => {
    const bus = await openBus(server.access);
    const [one, rest] = [await collect(bus, "a.*.c"), await collect(bus, "a.>")];
    for (const subject of ["a", "a.b", "a.b.c", "a.b.c.d", "b.b.c"]) bus.publish(subject, subject);
    await bus.flush();
    expect(one).toEqual(["a.b.c"]);
    expect(rest).toEqual(["a.b", "a.b.c", "a.b.c.d"]);
  });

  it("carries messages larger than max_payload from two publishers at once", async () => {
    const [first, second] = [await openBus(server.access), await openBus(server.access)];
    const heard = await collect(first, "large");
    const texts = ["é".repeat(1_500_000), "😀".repeat(900_000)];
    first.publish("large", texts[0]);
    second.publish("large", texts[1]);
    await eventually(() => expect(heard.length).toBe(2));
    expect(texts.every((text) => heard.includes(text))).toBe(true);
  });

  it("refuses a message over its limit", async () => {
    const bus = await openBus(server.access);
    expect(() => bus.publish("large", "x".repeat(maxMessageBytes))).toThrow(/over the limit/);
  });

  it("keeps a handler that throws, and drops one that unsubscribed", async () => {
    const bus = await openBus(server.access);
    const heard = [];
    const unsubscribe = bus.subscribe("faulty", (message) => {
      heard.push(message);
      throw new Error("a bug in the handler");
    });
    bus.publish("faulty", 1);
    bus.publish("faulty", 2);
    await bus.flush();
    unsubscribe();
    bus.publish("faulty", 3);
    await bus.flush();
    expect(heard).toEqual([1, 2]);
  });

  it("sends its last words when it closes, and then falls silent", async () => {
    const [leaving, staying] = [await openBus(server.access), await openBus(server.access)];
    const heard = await collect(staying, "last");
    leaving.publish("last", "bye");
    await leaving.close();
    leaving.publish("last", "too late");
    expect(leaving.connected).toBe(false);
    await eventually(() => expect(heard).toEqual(["bye"]));
  });

  it("takes the token from the URL", async () => {
    const bus = await connectBus({ url: server.access.url.replace("//", `//${server.access.token}@`) });
    onTestFinished(() => bus.close());
    expect(bus.connected).toBe(true);
  });

  it.each(["wrong-secret", undefined])("is refused with the token %s", async (token) => {
    const error = await connectBus({ url: server.access.url, token }).catch((error) => error);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(/^NATS at 127.0.0.1:\d+ did not accept the credentials$/);
  });
});
