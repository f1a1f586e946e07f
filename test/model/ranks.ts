import { expect, onTestFinished } from "vitest";
import { LocalRanks, type RanksOptions } from "../../bench/support/ranks.js";
import { fixtureFolder, loadExpected } from "../support/fixtures.js";

export async function loadRanks(name: string, options: Omit<RanksOptions, "modelPath">) {
  const ranks = await LocalRanks.load({ modelPath: fixtureFolder(name), ...options });
  onTestFinished(() => ranks.close());
  return ranks;
}

/** A prefill of prompts of 1, 7, 31 and 64 tokens, then a few steps of decoding. */
export async function expectTransformers(ranks: LocalRanks, name: string, tokens = 4) {
  const cases = loadExpected(name).cases.filter((one) => /^ids-(1|7|31|64)$/.test(one.name));
  const outputs = await ranks.generate(
    cases.map(({ prompt_token_ids }) => prompt_token_ids),
    tokens,
  );
  for (const [index, { name: label, token_ids, logprobs }] of cases.entries()) {
    const output = outputs[index];
    expect(
      output.map(({ tokenId }) => tokenId),
      label,
    ).toEqual(token_ids.slice(0, tokens));
    expect(Math.max(...output.map(({ logprob }, i) => Math.abs(logprob - logprobs[i]))), label).toBeLessThan(2e-4);
  }
}
