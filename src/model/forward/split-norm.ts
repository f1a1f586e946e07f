import type { Group } from "../../collective/types.js";
import type { Matrix, Rows } from "../../tensor/index.js";
import type { ModelShard } from "./block.js";

/** Rows of `width` columns that the ranks of a group divide. */
export interface SplitRows {
  group: Group;
  width: number;
  /** Another rank has the same columns, and counts them. */
  repeated?: boolean;
}

/** An RMS norm over whole rows, of which x and `gain` have this rank's columns. `out` may be x. */
export async function splitNorm(shard: ModelShard, split: SplitRows, x: Rows, gain: Matrix, out: Rows): Promise<void> {
  const { config, kernels, workspace } = shard;
  const { data, rows, cols, stride } = x;
  if (rows === 0) return;
  const squares = workspace.rows("squares", rows, 1).data.fill(0);
  for (let row = 0; row < rows && !split.repeated; row++) {
    let sum = 0;
    for (let i = row * stride; i < row * stride + cols; i++) sum += (data[i] as number) ** 2;
    squares[row] = sum;
  }
  await split.group.allReduce(squares);
  if (cols === 0) return;
  const gains = workspace.rows("gains", 1, cols);
  kernels.copy(gain, gains);
  for (const [row, sum] of squares.entries()) {
    const scale = 1 / Math.sqrt(sum / split.width + config.normEpsilon);
    for (let i = 0; i < cols; i++) {
      out.data[row * out.stride + i] = (data[row * stride + i] as number) * scale * (gains.data[i] as number);
    }
  }
}
