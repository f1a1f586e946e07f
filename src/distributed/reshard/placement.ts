/** The indexes from `start` up to, and not including, `end`. */
export type Span = readonly [start: number, end: number];

/** A rectangle of a two-dimensional tensor. */
export interface Box {
  rows: Span;
  cols: Span;
}

/** The part of a tensor that one rank holds. */
export interface Shard {
  rank: number;
  box: Box;
}

/** For each tensor, the shard that each rank holds. A rank has at most one, and shards may overlap or repeat. */
export type Placement = ReadonlyMap<string, readonly Shard[]>;

export function lengthOf([start, end]: Span): number {
  return end - start;
}

export function areaOf({ rows, cols }: Box): number {
  return lengthOf(rows) * lengthOf(cols);
}

/** Part `part` of `count` items cut into `parts` runs whose lengths differ by at most one. It may be empty. */
export function evenPart(count: number, parts: number, part: number): Span {
  return [Math.ceil((part * count) / parts), Math.ceil(((part + 1) * count) / parts)];
}

/** The part that `item` falls in under `evenPart`. */
export function partContaining(count: number, parts: number, item: number): number {
  return Math.floor((item * parts) / count);
}

export function contains(outer: Box, inner: Box): boolean {
  const covers = (a: Span, b: Span): boolean => a[0] <= b[0] && b[1] <= a[1];
  return covers(outer.rows, inner.rows) && covers(outer.cols, inner.cols);
}

/** `inner` in the coordinates of `outer`. */
export function relativeTo(outer: Box, inner: Box): Box {
  const shift = (span: Span, [origin]: Span): Span => [span[0] - origin, span[1] - origin];
  return { rows: shift(inner.rows, outer.rows), cols: shift(inner.cols, outer.cols) };
}
