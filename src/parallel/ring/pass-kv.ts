import { at, sumOf } from "../../support/collections.js";
import type { Pages, Rows } from "../../tensor/index.js";
import { circulate, partialOf, type Ring, type RingLayer, segmentsOf } from "./ring.js";

/** Queries stay, and every node's keys and values come by. Each block's result is merged by log-sum-exp. */
export async function passKv(ring: Ring, layer: RingLayer): Promise<Rows> {
  const { group, kernels, workspace } = ring;
  const { queries, keys, values, valuesInKeys, scale, window } = layer;
  const { positions, queryCounts } = at(layer.shares, group.rank);
  const tokensOn = (node: number): number => sumOf(layer.keyPositions(node), ({ length }) => length);
  const floats = (node: number): number =>
    tokensOn(node) * keys.heads * (keys.width + (valuesInKeys ? 0 : values.width));

  /** A block is [keys, values][head][token][width], read as pages of one token. */
  const planesOf = (block: Float32Array, tokens: number): { keys: Pages; values: Pages } => {
    const plane = (offset: number, width: number): Pages => ({
      dtype: "f32",
      data: block.subarray(offset),
      heads: keys.heads,
      width,
      pageSize: 1,
      pageStride: width,
      headStride: tokens * width,
      slotStride: width,
    });
    const first = plane(0, keys.width);
    const second = valuesInKeys
      ? { ...first, width: values.width }
      : plane(keys.heads * tokens * keys.width, values.width);
    return { keys: first, values: second };
  };

  const own = workspace.rows("ring block 1", 1, floats(group.rank)).data;
  const packed = planesOf(own, tokensOn(group.rank));
  const counts = layer.keyPositions(group.rank).map(({ length }) => length);
  pack(keys, layer.pages, counts, packed.keys);
  if (!valuesInKeys) pack(values, layer.pages, counts, packed.values);

  const total = partialOf(ring, layer, "ring total", queries.rows);
  const part = partialOf(ring, layer, "ring part", queries.rows);
  await circulate(
    ring,
    own,
    floats,
    (node, block) => {
      const keyPositions = layer.keyPositions(node);
      const segments = segmentsOf(queryCounts, keyPositions, numbered(keyPositions));
      const { out, logSumExp } = node === group.rank ? total : part;
      return { queries, positions, ...planesOf(block, tokensOn(node)), segments, scale, window, out, logSumExp };
    },
    (node) => {
      if (node !== group.rank) kernels.mergeAttention(part, total);
    },
  );
  return total.out;
}

function pack(source: Pages, pages: Int32Array[], counts: number[], target: Pages): void {
  const { heads, width, pageSize } = source;
  let token = 0;
  for (const [sequence, count] of counts.entries()) {
    for (let first = 0; first < count; first += pageSize) {
      const page = at(at(pages, sequence), first / pageSize);
      const tokens = Math.min(pageSize, count - first);
      for (let head = 0; head < heads; head++) {
        const start = page * source.pageStride + head * source.headStride;
        target.data.set(source.data.subarray(start, start + tokens * width), head * target.headStride + token * width);
      }
      token += tokens;
    }
  }
}

/** Each sequence's places in a block. */
function numbered(keyPositions: Int32Array[]): Int32Array[] {
  let place = 0;
  return keyPositions.map((positions) => positions.map(() => place++));
}
