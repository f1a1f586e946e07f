import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, it } from "vitest";
import { Pacer } from "../../src/engine/rank/pacer.js";

it.each(["ends", "fails"])("holds transfers back once a step has taken its usual time, until it %s", async (fate) => {
  let nowMs = 0;
  const pacer = new Pacer(() => nowMs);
  await pacer.step(async () => {
    nowMs += 100;
  });
  let finish = () => {};
  const step = pacer.step(
    () =>
      new Promise<void>((resolve, reject) => {
        finish = fate === "ends" ? resolve : reject;
      }),
  );
  let pieces = 0;
  const transfers = pacer.beside(async (turn) => {
    for (; pieces < 10; pieces++, nowMs += 30) await turn();
  });
  await nextTurn();
  expect(pieces).toBe(4);
  finish();
  await Promise.allSettled([step, transfers]);
  expect(pieces).toBe(10);
});
