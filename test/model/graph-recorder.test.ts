import { expect, it } from "vitest";
import { range } from "../../src/support/collections.js";
import { loadRanks } from "./ranks.js";

// A step with a prefill chunk in it is never recorded, and a row's result does not depend on the rest of its batch.
it.each([
  ["qwen3-moe", "tp"],
  ["qwen2-moe", "tp"],
  ["olmoe", "tp"],
  ["deepseek-v3", "tp"],
  ["llama", "tp"],
  ["llama-biased-uneven", "tp"],
  ["qwen2-moe", "ep"],
] as const)("recorded decode steps of %s in %s give the bits of unrecorded ones", async (name, layout) => {
  const run = async (recorded: boolean) => {
    const ranks = await loadRanks(name, { layout, devices: 2, settings: { attention: "heads" } });
    const threads = range(4).map(() => ranks.open());
    const filler = [ranks.open(), ranks.open()];
    await ranks.step(threads, [range(3), range(14), range(30), range(47)]);
    const drawn = [];
    // Batches come back to sizes that they have had, with other sequences, and cross the ends of pages.
    for (const [step, size] of [4, 4, 2, 2, 4, 1, 2, 1, 4].entries()) {
      const batch = range(size).map((row) => threads[(row + step) % threads.length]);
      const tokens = batch.map((_, row) => [5 + step + row]);
      const all = recorded
        ? await ranks.step(batch, tokens, 3)
        : await ranks.step([...batch, ...filler], [...tokens, [1, 2], [1, 2]], 3);
      drawn.push(all.slice(0, size));
    }
    return drawn;
  };
  expect(await run(true)).toEqual(await run(false));
});
