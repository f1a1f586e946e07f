import type { ShmCommunicator } from "../../distributed/collective/shm-communicator.js";
import type { ProcessGroup } from "../../distributed/collective/types.js";
import type { DeviceMesh } from "../../distributed/device-mesh.js";
import type { Box } from "../../distributed/reshard/placement.js";
import type { Expert, Kernels, Matrix, Rows } from "../../kernels/index.js";
import type { Workspace } from "../../kernels/workspace.js";
import type { ModelConfig } from "../config.js";
import type { GraphRecorder } from "../graph-recorder.js";
import type { TensorRole } from "../tensor-specs.js";

/** One layer's queries, keys and values for this rank's heads, rotated, in the widths of `kvShapeOf`. */
export interface Qkv {
  queries: Rows;
  keys: Rows;
  /** Absent when they lie in the keys. */
  values?: Rows;
  /** Multiplies the scores. */
  scale: number;
}

/** What happens on either side of `Tokens.attend`, for the heads that this rank holds. */
export interface HeadProjections {
  project(x: Rows, positions: Int32Array): Qkv | Promise<Qkv>;
  /** From what attention returned to the input of the output projection. */
  expand(mixed: Rows): Rows;
}

/** The tokens that this rank runs in one step. */
export interface ForwardBatch {
  ids: Int32Array;
  positions: Int32Array;
  /** The rows whose logits are wanted. */
  outputs: Int32Array;
  /**
   * Stores the keys and values, and attends over each token's sequence, wherever its KV is. Returns
   * [tokens, heads × value width]. A rank with no tokens calls it too, since others may need its KV.
   */
  attend(layer: number, projections: Qkv): Rows | Promise<Rows>;
  /** The same, with results for the `outputs` alone, where that saves work. Ranks may differ in which they call. */
  attendOutputs?: ForwardBatch["attend"];
  /** A rank with no heads must call `attend` too. */
  everyRankAttends?: boolean;
}

/**
 * Adds this rank's part of a block's result, for one tile of [tokens, hidden], to `out`. The parts of the ranks that
 * slice the layer sum to the whole.
 */
export type PartialOutput = (tile: Box, out: Rows) => void;

/** How one step runs its feed-forward blocks on the ranks that slice them. */
export interface FfnStrategy {
  /** How many ranks pool their weights; 1 is the 1D layout. Undefined for the 2D one. */
  gatheredWays: number | undefined;
  /** Transfers run beside products. */
  overlap: boolean;
}

/** Ranks that hold whole experts between them. */
export interface ExpertParallelGroup {
  group: ProcessGroup;
  /** The most tokens that any of them puts in a step. */
  maxTokens: number;
  /** Notes the rows that this rank has put through its experts. */
  computed(layer: number, rows: number): void;
  /** The rank that is to compute each choice of expert. */
  assign(layer: number, ids: Int32Array): Int32Array;
  /** By id, with gaps for the experts that this rank lacks. */
  held(layer: number): readonly (Expert | undefined)[];
}

/** One rank's share of a model, and its links to the ranks that hold the rest. */
export interface ModelShard {
  config: ModelConfig;
  /** Those of `tape`. */
  kernels: Kernels;
  recorder: GraphRecorder;
  workspace: Workspace;
  /** This rank's slice, which may have no rows or no columns. */
  weight(role: TensorRole, layer?: number, expert?: number): Matrix;
  /** An earlier rank has the same KV heads. */
  repeatsKv: boolean;
  /** The ranks over which each layer is sliced, if it is. */
  mesh?: DeviceMesh;
  /** Quicker than `mesh` for what fits on it. */
  shm?: ShmCommunicator | undefined;
  timeoutMs: number;
  experts?: ExpertParallelGroup;
}
