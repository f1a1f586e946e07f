import fc from "fast-check";
import { expect, it } from "vitest";
import { schedule1F1B } from "../../../src/rl/train/pipeline.js";
import { range } from "../../../src/support/collections.js";
import { stage } from "./support.js";

it("runs every micro-batch through every stage without deadlock, whatever the widths", () => {
  const degrees = fc.array(fc.integer({ min: 1, max: 5 }), { minLength: 1, maxLength: 4 });
  fc.assert(
    fc.property(degrees, fc.integer({ min: 1, max: 24 }), fc.boolean(), (widths, count, lockstep) => {
      const plan = { stages: widths.map((width) => stage(1, width)) };
      const queues = widths.map((width, at) =>
        range(width).map((replica) => schedule1F1B(plan, at, replica, count, lockstep)),
      );
      const done = new Set<string>();
      const isReady = (at: number, task?: { kind: string; microBatch: number }) => {
        const source = at + (task?.kind === "forward" ? -1 : 1);
        return (
          task && (task.microBatch >= count || !widths[source] || done.has(`${source} ${task.kind} ${task.microBatch}`))
        );
      };
      const advance = (replicas: (typeof queues)[number], at: number) => {
        const together = replicas.every(([task]) => task?.kind === "backward" && isReady(at, task));
        const moving = replicas.filter(
          ([task]) => isReady(at, task) && (!lockstep || task.kind === "forward" || together),
        );
        for (const task of moving.flatMap((queue) => queue.splice(0, 1)))
          done.add(`${at} ${task.kind} ${task.microBatch}`);
        return moving.length > 0;
      };
      while (queues.some(advance));
      expect(queues.flat(2)).toEqual([]);
      expect(range(count).every((index) => done.has(`0 backward ${index}`))).toBe(true);
    }),
    { seed: 3 },
  );
});

it("holds as many micro-batches at once as Piper counts", () => {
  const plan = { stages: [stage(1, 2), stage(1, 3), stage(1, 2)] };
  const held = range(3).map((at) => schedule1F1B(plan, at, 0, 24, false).findIndex(({ kind }) => kind === "backward"));
  expect(held).toEqual([Math.ceil(7 / 2), Math.ceil(5 / 3), 1]);
});
