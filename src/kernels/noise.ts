import type { NoiseKey } from "./kernels.js";

/** MurmurHash3's finaliser: a bijection of 32-bit words in which each input bit reaches every output bit. */
function mix(word: number): number {
  let x = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
  return (x ^ (x >>> 16)) >>> 0;
}

/** The key of one draw. Seeded output depends on it, so it must never change. */
export function noiseKey(seed: number, sampleIndex: number, position: number): NoiseKey {
  let a = 0x9e3779b9;
  let b = 0x7f4a7c15;
  for (const word of [seed >>> 0, Math.floor(seed / 2 ** 32), sampleIndex, position]) {
    a = mix(a ^ word);
    b = mix(b + a);
    a = mix(a + b);
  }
  return [a, b];
}

/** A token's 32 uniform bits. native/kernels/sampling.h computes the same. */
export function noiseBits(key: NoiseKey, tokenId: number): number {
  return mix(mix(tokenId ^ key[0]) + key[1]);
}

/** Standard Gumbel noise, which falls as `bits` rises. It never exceeds −log((bits + ½) / 2³²). */
export function gumbel(bits: number): number {
  return -Math.log(-Math.log1p(-(bits + 0.5) / 2 ** 32));
}
