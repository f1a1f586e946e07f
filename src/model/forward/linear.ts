import { type Kernels, type Matrix, type Rows, sliceColumns } from "../../tensor/index.js";
import type { TensorRole } from "../catalogue.js";
import type { ModelShard } from "./block.js";

/** x ↦ x · weightᵀ + bias. A result lasts until the same role is applied again, in any layer. */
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
