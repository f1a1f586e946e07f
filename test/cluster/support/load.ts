import OpenAI from "openai";
import { expect, onTestFinished } from "vitest";

const streamLength = 200;
/** Every test serves the same model, so the undisturbed streams are made once. */
let expected: number[][] | undefined;

/** A streamed completion's token ids. The seed fixes them, whatever happens to the service meanwhile. */
export async function streamTokens(url: string, model: string, options = {}, apiKey = "none") {
  const client = new OpenAI({ baseURL: `${url}/v1`, apiKey, maxRetries: 0 });
  const request = {
    model,
    prompt: [5, 6, 7],
    max_tokens: streamLength,
    temperature: 1,
    seed: 1,
    ignore_eos: true,
    ...options,
  };
  const tokens: number[] = [];
  for await (const chunk of await client.completions.create({ ...request, stream: true, return_token_ids: true })) {
    tokens.push(...(chunk.choices[0]?.token_ids ?? []));
  }
  return tokens;
}

/** Keeps two streams open while `disturb` runs, and checks that each gives the tokens of an undisturbed one. */
export async function underLoad(url: string, model: string, disturb: () => Promise<unknown>, apiKey?: string) {
  const seeds = [1, 2];
  expected ??= await Promise.all(seeds.map((seed) => streamTokens(url, model, { seed }, apiKey)));
  let going = true;
  onTestFinished(() => {
    going = false;
  });
  const clients = seeds.map(async (seed, index) => {
    expect(expected[index]).toHaveLength(streamLength);
    while (going) expect(await streamTokens(url, model, { seed }, apiKey)).toEqual(expected[index]);
  });
  const disturbed = disturb().finally(() => {
    going = false;
  });
  await Promise.all([disturbed, ...clients]);
}
