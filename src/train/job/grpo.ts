import { createHash } from "node:crypto";
import { at, range, sumOf } from "../../support/collections.js";

export function mean(values: readonly number[]): number {
  return sumOf(values, Number) / values.length;
}

/** GRPO's advantages: each reward's distance from its group's mean, in the group's standard deviations. */
export function advantagesOf(rewards: readonly number[]): number[] {
  if (rewards.every((reward) => reward === rewards[0])) return rewards.map(() => 0);
  const centre = mean(rewards);
  const deviation = Math.sqrt(sumOf(rewards, (reward) => (reward - centre) ** 2) / (rewards.length - 1));
  return rewards.map((reward) => (reward - centre) / (deviation + 1e-6));
}

/** Gives the prompt of each draw. Every pass over the prompts has an order of its own, which the seed fixes. */
export function promptOrder(prompts: number, seed: number): (draw: number) => number {
  let current = { pass: -1, order: [] as number[] };
  return (draw) => {
    const pass = Math.floor(draw / prompts);
    if (pass !== current.pass) {
      const keys = range(prompts).map((index) =>
        createHash("sha256").update(`${seed}:${pass}:${index}`).digest().readUIntBE(0, 6),
      );
      current = { pass, order: range(prompts).sort((a, b) => at(keys, a) - at(keys, b)) };
    }
    return at(current.order, draw % prompts);
  };
}
