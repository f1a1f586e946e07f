import type { AttentionCall, AttentionSegment, KvPages, PartialAttention } from "../kernels.js";
import { type Matrix, type Rows, rowOf } from "../matrix.js";
import { addScaled, dot, readRow, writeRow } from "./rows.js";

/** One slot as [heads, width]. */
function slotOf(pages: KvPages, page: number, slot: number): Matrix {
  const data = pages.data.subarray(page * pages.pageStride + slot * pages.slotStride);
  return { dtype: pages.dtype, data, rows: pages.heads, cols: pages.width, stride: pages.headStride };
}

function headOf(x: Rows, row: number, head: number, width: number): Float32Array {
  const start = row * x.stride + head * width;
  return x.data.subarray(start, start + width);
}

export function writePages(x: Rows, slots: Int32Array, pages: KvPages): void {
  for (let row = 0; row < x.rows; row++) {
    const slot = slots[row] as number;
    const target = slotOf(pages, Math.floor(slot / pages.pageSize), slot % pages.pageSize);
    for (let head = 0; head < pages.heads; head++) writeRow(headOf(x, row, head, pages.width), target, head);
  }
}

interface Entry {
  position: number;
  key: Float32Array;
  value: Float32Array;
}

function readEntries({ keys, values }: AttentionCall, segment: AttentionSegment, kvHead: number): Entry[] {
  return Array.from({ length: segment.keyCount }, (_, i) => {
    const page = segment.pages[Math.floor(i / keys.pageSize)] as number;
    const read = (pages: KvPages): Float32Array =>
      readRow(slotOf(pages, page, i % pages.pageSize), kvHead, new Float32Array(pages.width));
    return { position: segment.keyPositions?.[i] ?? i, key: read(keys), value: read(values) };
  });
}

/** Returns the log-sum-exp of the scores. */
function attend(query: Float32Array, entries: Entry[], scale: number, out: Float32Array): number {
  const scores = entries.map(({ key }) => dot(query, key) * scale);
  const peak = scores.reduce((a, b) => Math.max(a, b), -Infinity);
  const total = peak + Math.log(scores.reduce((sum, score) => sum + Math.exp(score - peak), 0));
  out.fill(0);
  for (const [i, { value }] of entries.entries()) addScaled(value, Math.exp((scores[i] as number) - total), out);
  return total;
}

function attendGroup(call: AttentionCall, row: number, kvHead: number, entries: Entry[]): void {
  const { queries, keys, values, out, logSumExp, window = Infinity } = call;
  const group = queries.cols / keys.width / keys.heads;
  const now = call.positions[row] as number;
  const seen = entries.filter(({ position }) => position <= now && position > now - window);
  for (let head = kvHead * group; head < (kvHead + 1) * group; head++) {
    const total = attend(
      headOf(queries, row, head, keys.width),
      seen,
      call.scale,
      headOf(out, row, head, values.width),
    );
    if (logSumExp) logSumExp.data[row * logSumExp.stride + head] = total;
  }
}

export function attention(call: AttentionCall): void {
  let firstRow = 0;
  for (const segment of call.segments) {
    for (let kvHead = 0; kvHead < call.keys.heads; kvHead++) {
      const entries = readEntries(call, segment, kvHead);
      for (let i = 0; i < segment.queryCount; i++) attendGroup(call, firstRow + i, kvHead, entries);
    }
    firstRow += segment.queryCount;
  }
}

export function mergeAttention(part: PartialAttention, total: PartialAttention): void {
  const width = total.out.cols / total.logSumExp.cols;
  for (let row = 0; row < total.out.rows; row++) {
    const sums = rowOf(total.logSumExp, row);
    for (const [head, theirs] of rowOf(part.logSumExp, row).entries()) {
      if (theirs === -Infinity) continue;
      const ours = sums[head] as number;
      const both = Math.max(ours, theirs) + Math.log1p(Math.exp(-Math.abs(ours - theirs)));
      const out = headOf(total.out, row, head, width);
      out.set(out.map((value) => (ours === -Infinity ? 0 : value * Math.exp(ours - both))));
      addScaled(headOf(part.out, row, head, width), Math.exp(theirs - both), out);
      sums[head] = both;
    }
  }
}
