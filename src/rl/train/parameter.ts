import { type Box, lengthOf, type Span } from "../../distributed/reshard/placement.js";
import { intersectSpans } from "../../distributed/tiles.js";
import { type Rows, sliceRows } from "../../kernels/index.js";

/** A box of one of the checkpoint's tensors. */
export interface ParameterSlice {
  tensor: string;
  box: Box;
}

/** One rank's shard of an operator's weights: slices of equal width, stacked by rows. */
export interface Parameter {
  readonly slices: readonly ParameterSlice[];
  /** The tensor-parallel ranks that hold the same slices. Each computes a partial sum of their gradient. */
  readonly replicatedOn: readonly number[];
  /**
   * The matrix is contiguous. PrimePar's ring swaps it for other ranks' blocks, and restores it by the end of a step.
   */
  values: Rows;
}

/** The slices within some rows of a parameter, each with its view of `matrix`, which holds just those rows. */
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
