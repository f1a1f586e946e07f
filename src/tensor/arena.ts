import { loadAddon } from "./addon.js";

const cacheLineBytes = 64;

/**
 * Zeroed memory for weights, KV pages and activations: `bytes` of `buffer`, from `byteOffset` on. A buffer's own start
 * is not aligned to a cache line, but `byteOffset` is. It takes huge pages where Linux has them, which makes both the
 * first write and streaming faster; memory is then committed 2 MiB at a time.
 */
export function allocateArena(
  bytes: number,
  Memory: ArrayBufferConstructor | SharedArrayBufferConstructor = ArrayBuffer,
): { buffer: ArrayBufferLike; byteOffset: number } {
  const buffer = new Memory(bytes + cacheLineBytes);
  const [first, last] = [new Float32Array(buffer, 0, 1), new Float32Array(buffer, bytes - (bytes % 4), 1)];
  return { buffer, byteOffset: loadAddon().addon?.prepareArena(first, last) ?? 0 };
}
