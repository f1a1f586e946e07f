import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, it, vi } from "vitest";
import { EngineCore } from "../../src/engine/core.js";
import type { WorkerPool } from "../../src/engine/executor/worker-pool.js";
import type { ScheduledBatch } from "../../src/engine/scheduler/attention-group.js";
import { systemClock } from "../../src/support/clock.js";

it.each(["ends", "fails"])("runs work between two steps, and steps on when it %s", async (fate) => {
  const events: string[] = [];
  const slowly = async (name: string) => {
    events.push(`${name} begins`);
    await nextTurn();
    events.push(`${name} ends`);
    return [[]];
  };
  let batchesLeft = 2;
  const stepper = new EngineCore({
    grid: { layout: "ep", nodes: 1, devices: 1 },
    ranks: { call: () => slowly("step") } as unknown as WorkerPool,
    clock: systemClock,
    nodes: undefined,
    ring: undefined,
    next: () => (batchesLeft-- > 0 ? [{ copies: [], chunks: [] } as unknown as ScheduledBatch] : undefined),
    ...{ accept: vi.fn(), decoded: vi.fn(), prefilled: vi.fn(), failed: vi.fn() },
  });
  stepper.wake();
  const [outcome] = await Promise.allSettled([
    stepper.betweenSteps(async () => {
      stepper.wake();
      await slowly("work");
      if (fate === "fails") throw new Error("no room");
    }),
  ]);
  await nextTurn();
  await stepper.close();
  expect(outcome.status).toBe(fate === "ends" ? "fulfilled" : "rejected");
  expect(events).toEqual(["step", "work", "step"].flatMap((name) => [`${name} begins`, `${name} ends`]));
});
