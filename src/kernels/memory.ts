import { loadAddon } from "./native.js";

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

const sliceBytes = 16 * 2 ** 20;

/**
 * Bytes a second that one thread can read from memory, in the best of several access patterns. `bytes` should be well
 * beyond the last cache. Each slice is timed by itself and the upper quartile is taken, so that losing the processor
 * now and then does not count. It blocks for a few tenths of a second. `onReady` runs just before the timing.
 */
export function measureMemoryBandwidth(bytes: number = 32 * sliceBytes, onReady?: () => void): number {
  const count = Math.max(1, Math.ceil(bytes / sliceBytes));
  const { buffer, byteOffset } = allocateArena(count * sliceBytes);
  const slices = Array.from({ length: count }, (_, i) =>
    new Float32Array(buffer, byteOffset + i * sliceBytes, sliceBytes / 4).fill(1),
  );
  // Searching for a byte that is absent runs the C library's vectorised memchr.
  const patterns = [(slice: Float32Array): number => Buffer.from(buffer, slice.byteOffset, sliceBytes).indexOf(1)];
  const [native] = Object.values(loadAddon().addon?.kernels ?? {});
  if (native) for (const streams of [1, 3, 5, 7]) patterns.push((slice) => native.scan(slice, streams));

  onReady?.();
  const rates = patterns.map((read) => {
    const times = Float64Array.from(slices, (slice) => {
      const start = performance.now();
      read(slice);
      return performance.now() - start;
    });
    return sliceBytes / ((times.sort()[count >> 2] as number) / 1000);
  });
  return Math.max(...rates);
}
