import { describe, expect, it } from "vitest";
import { type Kernels, type SampleHistory, Sampler } from "../../src/kernels/index.js";
import { defaultSamplingParams, type SamplingParams } from "../../src/protocol/generation.js";
import { all, expectClose, expectLikePlain, natives, Random } from "./support.js";

const defaults: SamplingParams = {
  ...defaultSamplingParams,
  maxTokens: 16,
  seed: 7,
  topLogprobs: 5,
  logprobsMode: "processed",
};

function draw(
  kernels: Kernels,
  logits: ArrayLike<number>,
  sampling: Partial<SamplingParams>,
  history: Partial<SampleHistory> = {},
) {
  const sample = { index: 0, position: 0, outputLength: 0, ...history };
  return new Sampler(kernels).sample(Float32Array.from(logits), { ...defaults, ...sampling }, sample);
}

describe.each(all)("$name sampler", (kernels) => {
  it.each([
    [{ logprobsMode: "raw" }, -0.408],
    [{}, -0.143],
    [{ topK: 2 }, -0.127],
  ] as const)("gives token 0 of [2, 1, 0] at temperature 0.5 with %o a logprob of %d", (sampling, logprob) => {
    const token = draw(kernels, [2, 1, 0], { temperature: 0.5, ...sampling });
    expect(token.topLogprobs[0]).toEqual([0, expect.closeTo(logprob, 3)]);
    expect(token.topLogprobs).toContainEqual([token.tokenId, token.logprob]);
  });

  it.each([
    [{ topK: 1 }, [1]],
    [{ topK: 99 }, [1, 3, 0, 2]],
    [{ topP: 0.75 }, [1, 3]],
    [{ topP: 0.85 }, [1, 3, 0]],
    [{ topP: 1e-9 }, [1]],
    [{ topK: 2, topP: 0.6 }, [1]],
    [{ minP: 0.25 }, [1, 3, 0]],
    [{ minP: 1 }, [1]],
    [{ minTokens: 1, stopTokenIds: [1] }, [3, 0, 2]],
    [{ logitBias: [[2, 100]], topK: 1 }, [2]],
  ] as [Partial<SamplingParams>, number[]][])("with %o keeps tokens %o", (sampling, kept) => {
    const { topLogprobs } = draw(kernels, [0.15, 0.5, 0.05, 0.3].map(Math.log), sampling);
    expect(topLogprobs.map(([id]) => id)).toEqual(kept);
    expect(topLogprobs.reduce((sum, [, logprob]) => sum + Math.exp(logprob), 0)).toBeCloseTo(1, 5);
  });

  it("is greedy at temperature 0, with the first token on a tie", () => {
    expect(draw(kernels, [0, 3, 3], { temperature: 0 }).tokenId).toBe(1);
  });

  it("penalises repeats of the prompt and the output, and presence and frequency in the output only", () => {
    const penalties = { repetitionPenalty: 2, presencePenalty: 0.5, frequencyPenalty: 0.25 };
    const { topLogprobs } = draw(kernels, [4, -1, 6, 0], penalties, { tokens: { prompt: [0, 1], output: [2, 2] } });
    const logprobs = topLogprobs.sort(([a], [b]) => a - b).map(([, logprob]) => logprob);
    expectClose(
      logprobs.map((logprob) => logprob - logprobs[3]),
      [2, -2, 2, 0],
    );
  });

  it("reports raw logprobs from before the bias, and leaves the logits alone", () => {
    const logits = Float32Array.of(2, 1, 0);
    const sampling: SamplingParams = { ...defaults, logitBias: [[2, 100]], logprobsMode: "raw" };
    const token = new Sampler(kernels).sample(logits, sampling, { index: 0, position: 0, outputLength: 0 });
    expect(token).toMatchObject({ tokenId: 2, logprob: expect.closeTo(-2.408, 3) });
    expect([...logits]).toEqual([2, 1, 0]);
  });

  it.each([[[1, Number.NaN]], [[-Infinity, -Infinity]], [[Infinity, 0]]])("refuses the logits %o", (logits) => {
    expect(() => draw(kernels, logits, { topP: 0.5 })).toThrow("no token can be drawn");
  });

  it.each([
    ["seeds", (i: number) => [{ seed: i }, {}]],
    ["high bits of the seed", (i: number) => [{ seed: -i * 2 ** 32 }, {}]],
    ["sample indexes", (i: number) => [{}, { index: i }]],
    ["positions", (i: number) => [{}, { position: i }]],
  ])("follows the distribution across %s", (_, vary) => {
    const draws = 4000;
    const weights = Array.from({ length: 20 }, (_, i) => i + 1);
    const logits = weights.map((weight) => 0.5 * Math.log(weight));
    const counts = weights.map(() => 0);
    for (let i = 0; i < draws; i++) {
      const [sampling, history] = vary(i);
      counts[draw(kernels, logits, { temperature: 0.5, topLogprobs: 0, ...sampling }, history).tokenId]++;
    }
    const expected = weights.map((weight) => (draws * weight) / 210);
    const chiSquared = counts.reduce((sum, count, i) => sum + (count - expected[i]) ** 2 / expected[i], 0);
    // The 99.9th percentile at 19 degrees of freedom.
    expect(chiSquared).toBeLessThan(43.8);
  });

  it("keeps the noise that seeded output depends on", () => {
    const flat = new Float32Array(151_936);
    expect([0, 1, 2].map((index) => draw(kernels, flat, {}, { index }).tokenId)).toEqual([87301, 140752, 139372]);
  });
});

describe.each(natives)("$name sampler", (kernels) => {
  it("draws the same tokens as TypeScript", () => {
    expectLikePlain(kernels, (k, random) => {
      const logits = random.floats(1 + random.size(3000), random.pick(0.01, 3, 40));
      const token = draw(k, random.pick(logits, logits.map(Math.round)), {
        seed: random.int(0, 2 ** 40),
        temperature: random.pick(0, 0.1, 1, 2),
        topK: random.pick(0, 0, 40),
        topP: random.pick(1, random.unit()),
        minP: random.pick(0, 0, 0.05),
        logprobsMode: random.pick("raw", "processed"),
      });
      return [[token.tokenId, token.logprob], token.topLogprobs.flat()];
    });
  });

  it("sums a large vocabulary accurately", () => {
    const logits = new Random(1).floats(151_936, 5);
    const exact = Math.log(logits.reduce((sum, logit) => sum + Math.exp(logit - 5), 0));
    expect(kernels.logSumExp(logits, 5, 1, -Infinity)).toBeCloseTo(exact, 6);
  });
});
