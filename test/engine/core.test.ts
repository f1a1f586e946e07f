import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, it, vi } from "vitest";
import { EngineCore, type NodeResources } from "../../src/engine/core.js";

it.each(["ends", "fails"])("runs work between two steps, and steps on when it %s", async (fate) => {
  const events: string[] = [];
  const slowly = async (name: string) => {
    events.push(`${name} begins`);
    await nextTurn();
    events.push(`${name} ends`);
    return [[]];
  };
  let batchesLeft = 2;
  const node = {
    model: { config: {} },
    workers: { call: () => slowly("step") },
    scheduler: { schedule: () => (batchesLeft-- > 0 ? [{ copies: [], chunks: [] }] : undefined), update: () => [] },
    timings: { decoded: vi.fn() },
    failed: vi.fn(),
  } as unknown as NodeResources;
  const core = new EngineCore(
    node,
    { epoch: 1, attempt: 0 },
    { epoch: 1, layout: "ep", members: [] },
    { parallel: { layout: "ep", nodes: 1, devices: 1 }, end: "low" },
    4096,
  );
  core.wake();
  const [outcome] = await Promise.allSettled([
    core.betweenSteps(async () => {
      core.wake();
      await slowly("work");
      if (fate === "fails") throw new Error("no room");
    }),
  ]);
  await nextTurn();
  await core.close();
  expect(outcome.status).toBe(fate === "ends" ? "fulfilled" : "rejected");
  expect(events).toEqual(["step", "work", "step"].flatMap((name) => [`${name} begins`, `${name} ends`]));
});
