import type { NoiseKey } from "../kernels.js";
import { gumbel, noiseBits } from "../noise.js";

export function logSumExp(logits: Float32Array, shift: number, temperature: number, floor: number): number {
  let sum = 0;
  for (const logit of logits) sum += logit < floor ? 0 : Math.exp((logit - shift) / temperature);
  return Math.log(sum);
}

export function largest(logits: Float32Array, ids: Int32Array): void {
  const rank = (id: number): number => (Number.isNaN(logits[id]) ? -Infinity : (logits[id] as number));
  const byRank = (a: number, b: number): number => rank(b) - rank(a) || a - b;
  // Sorting only when the list has doubled keeps this at O(n log k).
  const kept: number[] = [];
  let bar: number | undefined;
  for (let id = 0; id < logits.length && ids.length > 0; id++) {
    if (bar !== undefined && rank(id) <= bar) continue;
    if (kept.push(id) < 2 * ids.length) continue;
    kept.sort(byRank).length = ids.length;
    bar = rank(kept.at(-1) as number);
  }
  ids.set(kept.sort(byRank).slice(0, ids.length));
}

export function nucleus(logits: Float32Array, shift: number, temperature: number, floor: number, mass: number): number {
  let missing = mass * Math.exp(logSumExp(logits, shift, temperature, floor));
  const kept = logits.filter((logit) => logit >= floor).sort();
  for (const logit of kept.reverse()) {
    missing -= Math.exp((logit - shift) / temperature);
    if (missing <= 0) return logit;
  }
  return floor;
}

export function gumbelMax(
  logits: Float32Array,
  shift: number,
  temperature: number,
  floor: number,
  key: NoiseKey,
): number {
  let best = -Infinity;
  let winner = 0;
  for (let id = 0; id < logits.length; id++) {
    const logit = logits[id] as number;
    if (logit < floor) continue;
    const scaled = (logit - shift) / temperature;
    const bits = noiseBits(key, id);
    // The leading zeros bound the noise, which spares nearly every token its two logarithms.
    if (scaled + (Math.clz32(bits) + 1) * Math.LN2 < best) continue;
    const score = scaled + gumbel(bits);
    if (score > best) [best, winner] = [score, id];
  }
  return winner;
}
