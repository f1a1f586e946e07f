import type { Rows } from "../../tensor/index.js";
import type { ModelShard } from "./block.js";

/** The listed rows of x, in the workspace's buffer `name`. */
export function pickRows(
  { kernels, workspace }: Pick<ModelShard, "kernels" | "workspace">,
  name: string,
  x: Rows,
  rows: Int32Array,
): Rows {
  const picked = workspace.rows(name, rows.length, x.cols);
  kernels.gather(x, rows, picked);
  return picked;
}
