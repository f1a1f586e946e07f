import { once } from "node:events";
import { request } from "node:http";
import { describe, expect, it } from "vitest";
import { eventually } from "../support/eventually.js";
import { fakeTokens } from "../support/fake-agent.js";
import { ManualClock } from "../support/manual-clock.js";
import { textOf } from "./byte-model.js";
import { collect, holds, openGateway } from "./harness.js";

const ask = { model: "demo", prompt: "x", seed: 7 };
const long = { ...ask, n: 2, max_tokens: 10_000 };
const queued = 'queued_sequences{tier="default"}';

describe("a client that leaves frees its work", () => {
  it.each([true, false])("while it is generated (stream: %s)", async (stream) => {
    const { post, addAgent, metric } = await openGateway();
    const agent = await addAgent();
    const leave = new AbortController();
    post("/v1/completions", { ...long, stream }, leave).catch(() => {});
    await holds(agent, 2);
    agent.step(3);
    await eventually(async () => expect(await metric('output_tokens_total{tier="default"}')).toBe(6));
    leave.abort();
    await holds(agent, 0);
    expect(await metric('requests_total{route="/v1/completions",status="499"}')).toBe(1);
  });

  it("while it is queued", async () => {
    const { post, addAgent, metric } = await openGateway();
    const leave = new AbortController();
    post("/v1/completions", long, leave).catch(() => {});
    await eventually(async () => expect(await metric(queued)).toBe(2));
    leave.abort();
    await eventually(async () => expect(await metric(queued)).toBe(0));
    expect((await addAgent()).received).toEqual([]);
  });

  it("while a switch is moving it to another agent", async () => {
    const { post, addAgent, metric } = await openGateway();
    const from = await addAgent();
    const leave = new AbortController();
    post("/v1/completions", long, leave).catch(() => {});
    await holds(from, 2);
    const moving = from.sequences.splice(0);
    from.become({ switch: { epoch: 2, phase: "committing" } });
    leave.abort();
    await eventually(async () => expect(await metric('requests_total{route="/v1/completions",status="499"}')).toBe(1));
    const to = await addAgent({ node: 1 });
    to.sequences = moving;
    await holds(to, 0);
  });
});

it("disconnects a reader that stays behind, and frees its work", async () => {
  const clock = new ManualClock();
  const { url, addAgent } = await openGateway({ clock, config: { limits: { unreadBytes: 1000 } } });
  const agent = await addAgent();
  const unread = request(`${url}/v1/completions`, { method: "POST", headers: { "Content-Type": "application/json" } });
  unread.on("error", () => {}).end(JSON.stringify({ ...long, n: 16, stream: true, logprobs: 20 }));
  await holds(agent, 16);
  agent.step();
  await once(unread, "response");
  await eventually(async () => {
    agent.step(100);
    await clock.advance(10_000);
    expect(agent.sequences).toEqual([]);
  });
  expect(agent.tokensMade).toBeLessThan(16 * long.max_tokens);
});

it("keeps a held stream alive, and ends it with an error that the client raises", async () => {
  const clock = new ManualClock();
  const { client, metric } = await openGateway({ clock, config: { limits: { holdMs: 30_000 } } });
  const opening = client.completions.create({ ...ask, stream: true });
  await eventually(async () => expect(await metric(queued)).toBe(1));
  await clock.advance(10_000);
  const stream = await opening;
  await clock.advance(21_000);
  await expect(collect(stream)).rejects.toThrow("no unit was serving for 30 s");
});

it("answers 429 with Retry-After when a tier's queue is full", async () => {
  const config = { tiers: [{ name: "fast" }, { name: "default" }], limits: { queuedSequences: 1 } };
  const { client, post, addAgent, metric } = await openGateway({ config });
  const first = post("/v1/completions", ask);
  await eventually(async () => expect(await metric(queued)).toBe(1));
  const error = await client.completions.create(ask).catch((thrown) => thrown);
  expect([error.status, error.type, error.headers.get("Retry-After")]).toEqual([429, "rate_limit_error", "1"]);
  const urgent = post("/v1/completions", { ...ask, service_tier: "fast" });
  await eventually(async () => expect(await metric('queued_sequences{tier="fast"}')).toBe(1));
  const agent = await addAgent({ stepMs: 1 });
  expect(await (await urgent).json()).toMatchObject({ service_tier: "fast" });
  expect(await (await first).json()).toMatchObject({ service_tier: "default" });
  expect(agent.received.map(({ priority }) => priority)).toEqual([0, 1]);
});

it("aborts a request by its id, with what it has so far", async () => {
  const { client, post, addAgent } = await openGateway();
  const agent = await addAgent();
  const opening = client.completions.create({ ...ask, stream: true }).withResponse();
  await holds(agent, 1);
  agent.step(2);
  const { data, request_id } = await opening;
  expect(await (await post("/abort_requests", { request_ids: ["other"] })).json()).toEqual({
    status: "aborted",
    aborted: 0,
  });
  expect(await (await post("/abort_requests", { request_ids: [request_id] })).json()).toEqual({
    status: "aborted",
    aborted: 1,
  });
  expect((await collect(data)).map(({ choices }) => choices[0].finish_reason)).toEqual([null, null, "abort"]);
  await holds(agent, 0);
});

describe("/readyz", () => {
  const statusAt = async (url: string) => (await fetch(`${url}/readyz`)).status;

  it("is 200 from when a unit first serves, as long as NATS is there", async () => {
    const { url, bus, addAgent } = await openGateway();
    expect(await statusAt(url)).toBe(503);
    const agent = await addAgent();
    agent.become({ phase: "failed" });
    expect(await statusAt(url)).toBe(200);
    Object.assign(bus, { connected: false });
    expect(await statusAt(url)).toBe(503);
  });

  it("is 200 with no unit if the service scales to zero", async () => {
    expect(await statusAt((await openGateway({ config: { scalesToZero: true } })).url)).toBe(200);
  });
});

it("drains: open requests finish, and a late one is served on a connection that then closes", async () => {
  const { client, post, url, addAgent, close } = await openGateway({ config: { limits: { drainMs: 120_000 } } });
  const agent = await addAgent();
  const answer = client.completions.create(ask).then(({ choices }) => choices[0].text);
  await holds(agent, 1);
  const closed = close();
  expect((await fetch(`${url}/readyz`)).status).toBe(503);
  const late = post("/v1/completions", ask);
  await holds(agent, 2);
  agent.step(16);
  expect([(await late).status, (await late).headers.get("Connection")]).toEqual([200, "close"]);
  expect(await answer).toBe(textOf(fakeTokens(7, 0, 16)));
  await closed;
});
