import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { type Kernels, type Matrix, type Rows, sliceColumns } from "../../kernels/index.js";
import type { TensorRole } from "../tensor-specs.js";
import type { ModelShard } from "./model-shard.js";

/** A linear layer, x · weightᵀ + bias. Its result is overwritten when the same role is applied again, in any layer. */
export function linear(shard: ModelShard, layer: number, role: TensorRole, biasRole?: TensorRole): (x: Rows) => Rows {
  const { kernels, workspace } = shard;
  const weight = shard.weight(role, layer);
  const bias = biasRole && shard.weight(biasRole, layer);
  return (x) => {
    const out = workspace.rows(role, x.rows, weight.rows);
    if (out.data.length === 0) return out;
    kernels.matmul(x, weight, out);
    if (bias) addBias(kernels, bias, out);
    return out;
  };
}

/** Adds a vector, from its element `first` on, to every row. */
export function addBias(kernels: Kernels, bias: Matrix, out: Rows, first = 0): void {
  kernels.add({ ...sliceColumns(bias, first, first + out.cols), rows: out.rows, stride: 0 }, out);
}

/** gates = silu(gates) ⊙ ups */
export function siluAndMul(gates: Float32Array, ups: Float32Array): void {
  for (let i = 0; i < gates.length; i++) {
    const value = gates[i] as number;
    gates[i] = (value / (1 + Math.exp(-value))) * (ups[i] as number);
  }
}

/** Copies the listed rows of x into the workspace's buffer `name`. */
export function selectRows(
  { kernels, workspace }: Pick<ModelShard, "kernels" | "workspace">,
  name: string,
  x: Rows,
  rows: Int32Array,
): Rows {
  const picked = workspace.rows(name, rows.length, x.cols);
  kernels.gather(x, rows, picked);
  return picked;
}

/** Rows of `width` columns that the ranks of a group divide. */
export interface ShardedRows {
  group: ProcessGroup;
  width: number;
  /** Whether another rank has the same columns, and so adds them to the sum in this rank's place. */
  repeated?: boolean;
}

/** An RMS norm over whole rows, of which x and `gain` have this rank's columns. `out` may be x. */
export async function shardedRmsNorm(
  shard: ModelShard,
  split: ShardedRows,
  x: Rows,
  gain: Matrix,
  out: Rows,
): Promise<void> {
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
