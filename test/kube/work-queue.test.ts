import { describe, expect, it } from "vitest";
import { WorkQueue } from "../../src/kube/work-queue.js";
import { sleep } from "../../src/support/clock.js";
import { ManualClock } from "../support/manual-clock.js";

function queueOf(work: (turn: number, clock: ManualClock) => Promise<number | undefined>, concurrency?: number) {
  const clock = new ManualClock();
  const startMs = clock.now();
  const turns: string[] = [];
  const queue = new WorkQueue((key) => work(turns.push(`${key}@${clock.now() - startMs}`), clock), clock, concurrency);
  return { clock, turns, queue };
}

describe("the work queue", () => {
  it("merges a key that waits, and processes again one that is added while it is processed", async () => {
    const { clock, turns, queue } = queueOf((_, clock) => sleep(clock, 100).then(() => undefined));
    for (const key of ["a", "a", "b"]) queue.add(key);
    await clock.advance(50);
    for (const key of ["a", "a"]) queue.add(key);
    await clock.advance(1000);
    expect(turns).toEqual(["a@0", "b@0", "a@100"]);
  });

  it("works on no more keys at once than it may", async () => {
    const { clock, turns, queue } = queueOf((_, clock) => sleep(clock, 100).then(() => undefined), 2);
    for (const key of ["a", "b", "c"]) queue.add(key);
    await clock.advance(1000);
    expect(turns).toEqual(["a@0", "b@0", "c@100"]);
  });

  it("doubles the wait after each failure, and starts again after a success", async () => {
    const { clock, turns, queue } = queueOf(async (turn) => {
      if (turn === 4) return 1000;
      if (turn < 6) throw new Error("no");
      return undefined;
    });
    queue.add("a");
    await clock.advance(5000);
    expect(turns).toEqual(["a@0", "a@20", "a@60", "a@140", "a@1140", "a@1160"]);
  });

  it("starts nothing once it is stopped", async () => {
    const { clock, turns, queue } = queueOf(async () => 100);
    queue.add("a");
    await clock.advance(50);
    await queue.stop();
    queue.add("b");
    await clock.advance(1000);
    expect(turns).toEqual(["a@0"]);
  });
});
