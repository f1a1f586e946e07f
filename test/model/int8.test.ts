import { describe, expect, it } from "vitest";
import type { RanksOptions } from "../../bench/support/ranks.js";
import { range } from "../../src/support/collections.js";
import { loadRanks } from "./ranks.js";

/** The logprobs of the whole vocabulary after a prompt. */
async function logprobs(name: string, options: Omit<RanksOptions, "modelPath">) {
  const ranks = await loadRanks(name, options);
  const [{ topLogprobs }] = await ranks.step([ranks.open()], [range(9).map((i) => 7 * i + 3)], 512);
  return topLogprobs.toSorted(([a], [b]) => a - b).map(([, logprob]) => logprob);
}

const rms = (a: number[], b: number[]) => Math.hypot(...a.map((value, i) => value - b[i])) / Math.sqrt(a.length);

describe("int8 weights", () => {
  it("move logprobs a little, where the logits spread by about 2", async () => {
    const stored = await logprobs("qwen3", { layout: "ep", devices: 1 });
    const error = rms(stored, await logprobs("qwen3", { layout: "ep", devices: 1, settings: { weights: "int8" } }));
    expect(error).toBeGreaterThan(1e-3);
    expect(error).toBeLessThan(0.1);
  });

  it.each(["qwen2-moe", "deepseek-v3", "llama-biased-uneven"])("are the same however %s is cut", async (name) => {
    const whole = await logprobs(name, { layout: "ep", devices: 1, settings: { weights: "int8" } });
    for (const feedForward of ["1d", "2d", "gather-x", "gather-xyz"] as const) {
      const cut = await logprobs(name, { layout: "tp", devices: 4, settings: { weights: "int8", feedForward } });
      expect(rms(whole, cut), feedForward).toBeLessThan(1e-4);
    }
  });
});
