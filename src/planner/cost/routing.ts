import type { Experts } from "../shape/shape.js";

/**
 * Distinct experts of one layer that `tokens` tokens are expected to reach. The first token reaches k. Each other
 * expert is missed by the rest with probability (1 + λ/a)^−a: a Poisson count of mean λ whose rate is gamma with shape a.
 */
export function expertsTouched({ count, perToken }: Experts, tokens: number, evenness: number): number {
  if (tokens <= 1 || perToken === count) return perToken;
  const visits = -(tokens - 1) * Math.log(1 - perToken / count);
  return perToken + (count - perToken) * (1 - (1 + visits / evenness) ** -evenness);
}

/** The expected largest of `ranks` like counts, taken as Gaussian. The power law is within 7% of it from 2 to 128. */
export function busiest(mean: number, variance: number, ranks: number): number {
  return mean + 0.56 * Math.log2(ranks) ** 0.82 * Math.sqrt(variance);
}
