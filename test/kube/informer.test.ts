import type { ServerResponse } from "node:http";
import { expect, it, onTestFinished } from "vitest";
import { Informer } from "../../src/kube/informer.js";
import { silentLogger } from "../../src/support/log.js";
import { eventually } from "../support/eventually.js";
import { ManualClock } from "../support/manual-clock.js";
import { mockApi } from "./mock-api.js";

const pod = (name: string, version: number, uid = name) => ({ metadata: { name, uid, resourceVersion: `${version}` } });

/** An informer of a server that lists `items` one to a page, and leaves each watch open. */
async function setUp(items = [pod("a", 1)], failingLists = 0) {
  const server = { items, version: 5, lists: 0, watches: [] as { from: string | null; response: ServerResponse }[] };
  const api = await mockApi(({ searchParams }, response) => {
    if (searchParams.has("watch")) {
      server.watches.push({ from: searchParams.get("resourceVersion"), response });
      return response.flushHeaders();
    }
    const index = Number(searchParams.get("continue"));
    if (index === 0 && ++server.lists <= failingLists) return void response.writeHead(500).end();
    const next = index + 1 < server.items.length ? `${index + 1}` : undefined;
    const metadata = { resourceVersion: `${server.version}`, continue: next };
    response.end(
      JSON.stringify({ kind: "PodList", apiVersion: "v1", metadata, items: server.items.slice(index, index + 1) }),
    );
  });
  const clock = new ManualClock();
  const changes: string[] = [];
  const show = (item) => (item ? `${item.metadata.uid}@${item.metadata.resourceVersion}` : "none");
  const informer = new Informer(api, {
    path: "/pods",
    onChange(before, after) {
      changes.push(`${show(before)} to ${show(after)}`);
      if (after?.metadata.name === "poison") throw new Error("a faulty handler");
    },
    clock,
    log: silentLogger,
  });
  const stopped = new AbortController();
  void informer.run(stopped.signal);
  onTestFinished(() => stopped.abort());
  /** Lets time pass until the server has had `count` watches, and gives the last. */
  const watch = (count: number) =>
    eventually(async () => {
      if (server.watches.length < count) await clock.advance(250);
      expect(server.watches).toHaveLength(count);
      return server.watches[count - 1];
    });
  const send = (type: string, object: object) =>
    server.watches.at(-1)?.response.write(`${JSON.stringify({ type, object })}\n`);
  const seen = (change: string) => eventually(() => expect(changes).toContain(change));
  await watch(1);
  return { server, clock, changes, informer, watch, send, seen };
}

it("lists every page, even after failures, and then watches from the list's version", async () => {
  const { informer, watch } = await setUp([pod("a", 1), pod("b", 2)], 2);
  expect(informer.list()).toMatchObject([{ kind: "Pod", ...pod("a", 1) }, pod("b", 2)]);
  expect((await watch(1)).from).toBe("5");
});

it("resumes from the last bookmark after a reset, without listing again", async () => {
  const { server, watch, send } = await setUp();
  send("BOOKMARK", { metadata: { resourceVersion: "9" } });
  server.watches[0].response.socket?.end();
  expect((await watch(2)).from).toBe("9");
  expect(server.lists).toBe(1);
});

it("hangs up on a watch that has fallen silent", async () => {
  const { server, clock, watch } = await setUp();
  await clock.advance(60_000);
  await watch(2);
  await eventually(() => expect(server.watches[0].response.destroyed).toBe(true));
});

it("lists again after 410, and tells of all that changed in the gap", async () => {
  const { server, changes, watch, send } = await setUp([pod("a", 1), pod("b", 2), pod("c", 3), pod("d", 4)]);
  Object.assign(server, { items: [pod("a", 1), pod("c", 20, "new-c"), pod("d", 21)], version: 30 });
  changes.length = 0;
  send("ERROR", { code: 410, message: "too old" });
  expect((await watch(2)).from).toBe("30");
  expect(changes).toEqual(["b@2 to none", "c@3 to none", "none to new-c@20", "d@4 to d@21"]);
});

it("waits before it tries again after an error in the stream", async () => {
  const { server, watch, send } = await setUp();
  send("ERROR", { code: 500, message: "storage is down" });
  await eventually(() => expect(server.watches[0].response.destroyed).toBe(true));
  expect(server.watches).toHaveLength(1);
  await watch(2);
});

it("goes on when a handler throws", async () => {
  const { send, seen } = await setUp();
  send("ADDED", pod("poison", 6));
  send("ADDED", pod("b", 7));
  await seen("none to b@7");
});

it("never lets a late event undo a write", async () => {
  const { informer, changes, send, seen } = await setUp([pod("a", 1), pod("b", 2)]);
  informer.observe(pod("a", 8));
  informer.forget(pod("b", 2));
  send("MODIFIED", pod("a", 6));
  send("MODIFIED", pod("b", 7));
  send("DELETED", pod("b", 9));
  send("DELETED", pod("a", 10));
  await seen("a@8 to none");
  informer.observe(pod("a", 8));
  expect(changes.slice(2)).toEqual(["a@1 to a@8", "b@2 to none", "a@8 to none"]);
});
