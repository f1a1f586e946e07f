import { type Box, lengthOf, type Span } from "../../distributed/reshard/placement.js";
import { intersectSpans } from "../../distributed/tiles.js";
import { type Rows, sliceRows } from "../../kernels/index.js";
import { sumOf } from "../../support/collections.js";

/** A box of one of the checkpoint's tensors. */
export interface ParameterSlice {
  tensor: string;
  box: Box;
}

/** What one rank holds of an operator's weights: slices of equal width, one below the other. */
export interface Parameter {
  readonly slices: readonly ParameterSlice[];
  /** The ranks of the replica that hold the same slices. Each computes one term of their gradient. */
  readonly sharers: readonly number[];
  /** Dense. A ring replaces it as it turns, and has the rank's own slices back here by the end of a step. */
  values: Rows;
}

export function heightOf(slices: readonly ParameterSlice[]): number {
  return sumOf(slices, ({ box }) => lengthOf(box.rows));
}

/** The slices within some rows of a parameter, each with its place in `matrix`, which holds just those rows. */
export function slicesIn(
  { slices }: Parameter,
  matrix: Rows,
  rows: Span = [0, matrix.rows],
): (ParameterSlice & { view: Rows })[] {
  let next = 0;
  return slices.flatMap(({ tensor, box }) => {
    const first = next;
    next += lengthOf(box.rows);
    const [start, end] = intersectSpans([first, next], rows);
    if (start === end || matrix.cols === 0) return [];
    const shift = box.rows[0] - first;
    const view = sliceRows(matrix, start - rows[0], end - rows[0]);
    return [{ tensor, box: { rows: [start + shift, end + shift], cols: box.cols }, view }];
  });
}
