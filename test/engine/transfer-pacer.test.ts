import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, it } from "vitest";
import { TransferPacer } from "../../src/engine/worker/transfer-pacer.js";

it.each(["ends", "fails"])("gives transfers a growing share of each step, and holds them until it %s", async (fate) => {
  let nowMs = 0;
  const pacer = new TransferPacer(() => nowMs);
  await pacer.step(async () => {
    nowMs += 100;
  });
  let [pieces, more] = [0, true];
  let finish = () => {};
  const startStep = () => {
    const step = new Promise<void>((resolve, reject) => {
      finish = fate === "ends" ? resolve : reject;
    });
    return pacer.step(() => step).catch(() => {});
  };
  let step = startStep();
  const transfers = pacer.transfer(async (turn) => {
    for (await nextTurn(); more; pieces++, nowMs += 10) await turn().then(() => nextTurn());
  });

  const shares: number[] = [];
  while (shares.length < 5) {
    for (let turn = 0; turn < 20; turn++) await nextTurn();
    shares.push(pieces);
    pieces = 0;
    finish();
    await step;
    step = startStep();
  }
  more = false;
  finish();
  await transfers;
  expect(shares).toEqual([1, 3, 5, 7, 7]);
});
