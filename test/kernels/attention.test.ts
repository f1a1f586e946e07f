import { describe, it } from "vitest";
import {
  type AttentionCall,
  type AttentionSegment,
  type Kernels,
  type KvPages,
  newMatrix,
  sliceRows,
} from "../../src/kernels/index.js";
import { all, expectClose, expectLikePlain, forSeeds, ints, natives, Random, rowsOf } from "./support.js";

/** Unwritten slots hold NaN, so reading one shows. */
function emptyPages(random: Random, count: number, heads: number, pageSize: number): KvPages {
  const [dtype, width] = [random.pick("f32", "bf16", "f16"), 1 + random.size(35)];
  const pageStride = heads * pageSize * width + random.int(0, 3);
  const { data } = newMatrix(dtype, count, pageStride);
  data.fill(dtype === "f32" ? Number.NaN : 0x7fff);
  const strides = random.pick(
    { headStride: pageSize * width, slotStride: width },
    { headStride: width, slotStride: heads * width },
  );
  return { dtype, data, heads, width, pageSize, pageStride, ...strides };
}

/** A batch of sequences in shuffled pages, each asking about its last few tokens. */
function randomBatch(kernels: Kernels, random: Random, lengths: number[]) {
  const [kvHeads, group, pageSize] = [random.int(1, 2), random.pick(1, 2, 3, 8), random.pick(1, 5, 16)];
  const pageCounts = lengths.map((length) => Math.ceil(length / pageSize));
  const free = [...random.shuffled(pageCounts.reduce((a, b) => a + b, 0))];
  const [keys, values] = [0, 1].map(() => emptyPages(random, free.length, kvHeads, pageSize));
  const segments = lengths.map((keyCount, i): AttentionSegment => {
    const pages = Int32Array.from(free.splice(0, pageCounts[i]));
    const slots = new Int32Array(keyCount).map(
      (_, key) => pages[Math.floor(key / pageSize)] * pageSize + (key % pageSize),
    );
    for (const target of [keys, values]) {
      kernels.writePages(random.matrix("f32", keyCount, kvHeads * target.width), slots, target);
    }
    return { queryCount: random.pick(1, random.size(Math.min(keyCount, 30))), keyCount, pages };
  });
  const positions = Int32Array.from(
    segments.flatMap(({ queryCount, keyCount }) =>
      Array.from({ length: queryCount }, (_, i) => Math.max(0, keyCount - queryCount + i)),
    ),
  );
  const queries = random.matrix("f32", positions.length, kvHeads * group * keys.width, 3);
  const window = random.pick(undefined, undefined, random.int(1, 50));
  return { queries, positions, keys, values, segments, scale: keys.width ** -0.5, window };
}

function attend(kernels: Kernels, call: Omit<AttentionCall, "out">) {
  const heads = call.queries.cols / call.keys.width;
  const out = newMatrix("f32", call.queries.rows, heads * call.values.width);
  const logSumExp = newMatrix("f32", call.queries.rows, heads);
  out.data.fill(Number.NaN);
  kernels.attention({ ...call, out, logSumExp });
  return { out, logSumExp };
}

describe.each(all)("$name attention", (kernels) => {
  const shape = { dtype: "f32", heads: 1, width: 1, pageSize: 1, pageStride: 1, headStride: 1, slotStride: 1 } as const;
  // Keys at positions 5, 6 and 7 weigh 1, 3 and 4.
  const threeKeys = (position: number, window?: number) =>
    attend(kernels, {
      queries: rowsOf([2]),
      positions: ints(position),
      keys: { ...shape, data: Float32Array.from([4, 1, 3], Math.log) },
      values: { ...shape, data: Float32Array.of(100, 4, 8) },
      segments: [{ queryCount: 1, keyCount: 3, pages: ints(1, 2, 0), keyPositions: ints(5, 6, 7) }],
      scale: 0.5,
      window,
    });

  it.each([
    ["every key", 7, undefined, 53.5, 8],
    ["no later key", 6, undefined, 7, 4],
    ["only the window", 7, 2, 424 / 7, 7],
    ["nothing, giving zeros and −∞", 4, undefined, 0, 0],
  ])("sees %s", (_, position, window, value, mass) => {
    const { out, logSumExp } = threeKeys(position, window);
    expectClose([...out.data, ...logSumExp.data], [value, Math.log(mass)]);
  });

  it("merges the parts of a ring into the attention over all keys", () => {
    forSeeds(15, (seed) => {
      const random = new Random(seed);
      const call = randomBatch(kernels, random, [random.int(1, 90)]);
      const [{ queryCount, keyCount, pages }] = call.segments;
      const { pageSize } = call.keys;
      const [total, ...others] = [2, 1, 0].map((rank) => {
        const held = new Int32Array(keyCount).map((_, i) => i).filter((i) => Math.floor(i / pageSize) % 3 === rank);
        const segment = {
          queryCount,
          keyCount: held.length,
          pages: pages.filter((_, i) => i % 3 === rank),
          keyPositions: held,
        };
        return attend(kernels, { ...call, segments: [segment] });
      });
      for (const part of others) kernels.mergeAttention(part, total);
      const whole = attend(kernels, call);
      expectClose(total.out.data, whole.out.data);
      expectClose(total.logSumExp.data, whole.logSumExp.data);
    });
  });

  it("gives a token the same bits in a prefill chunk as in a decode step", () => {
    forSeeds(10, (seed) => {
      const random = new Random(seed);
      const call = randomBatch(kernels, random, [random.int(30, 90)]);
      const { out } = attend(kernels, call);
      for (const [row, position] of call.positions.entries()) {
        const segments = [{ ...call.segments[0], queryCount: 1, keyCount: position + 1 }];
        const alone = attend(kernels, {
          ...call,
          segments,
          queries: sliceRows(call.queries, row, row + 1),
          positions: ints(position),
        });
        expectClose(alone.out.data, out.data.subarray(row * out.cols, (row + 1) * out.cols), 0);
      }
    });
  });
});

describe.each(natives)("$name attention", (kernels) => {
  it("agrees with TypeScript on ragged batches", () => {
    expectLikePlain(kernels, (k, random) => {
      const call = randomBatch(
        k,
        random,
        Array.from({ length: random.int(0, 3) }, () => random.size(100)),
      );
      for (const segment of call.segments)
        segment.keyPositions = random.pick(undefined, random.ints(segment.keyCount, 0, 120));
      const { out, logSumExp } = attend(k, call);
      return [out.data, logSumExp.data];
    });
  });
});
