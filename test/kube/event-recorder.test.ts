import { expect, it } from "vitest";
import { EventRecorder } from "../../src/kube/event-recorder.js";
import { silentLogger } from "../../src/support/log.js";
import { ManualClock } from "../support/manual-clock.js";

const service = { apiVersion: "v1", kind: "MoEService", metadata: { name: "demo", namespace: "team", uid: "1" } };
const warning = (message: string) => ({ type: "Warning", reason: "NoRoom", message });

it("writes an event that repeats once a minute, with its count", async () => {
  const clock = new ManualClock();
  const written = [];
  const recorder = new EventRecorder({ apply: async (_, event) => written.push(event) }, clock, silentLogger);
  for (let second = 0; second <= 60; second++) {
    recorder.record(service, warning("no node is free"));
    await clock.advance(1000);
  }
  expect(written.map(({ count }) => count)).toEqual([1, 61]);
  expect(written[0].metadata).toEqual(written[1].metadata);
});

it("drops what it cannot write or hold", async () => {
  let attempts = 0;
  const apply = () => Promise.reject(new Error(`refusal ${++attempts}`));
  const recorder = new EventRecorder({ apply }, new ManualClock(), silentLogger);
  for (let index = 0; index < 1500; index++) recorder.record(service, warning(`${index}`));
  await recorder.flush();
  expect(attempts).toBe(1000);
});
