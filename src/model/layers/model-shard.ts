import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { ShmCommunicator } from "../../distributed/collective/shm-communicator.js";
import type { DeviceMesh } from "../../distributed/device-mesh.js";
import type { Box } from "../../distributed/reshard/placement.js";
import type { Expert, Kernels, Matrix, Rows } from "../../kernels/index.js";
import type { Workspace } from "../../kernels/workspace.js";
import type { ModelConfig } from "../config.js";
import type { GraphRecorder } from "../graph-recorder.js";
import type { TensorRole } from "../tensor-specs.js";

/** One layer's queries, keys and values for this rank's heads, after RoPE, in the widths of `kvShapeOf`. */
export interface Qkv {
  queries: Rows;
  keys: Rows;
  /** Absent under MLA, where the values are part of the keys. */
  values?: Rows;
  /** Multiplies the scores. */
  scale: number;
}

/** The projections before and after `ForwardBatch.attend`, for the heads that this rank holds. */
export interface HeadProjections {
  project(x: Rows, positions: Int32Array): Qkv | Promise<Qkv>;
  /** Turns what attention returned into the input of the output projection. */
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
  /** As `attend`, with results for the `outputs` alone, where that saves work. Ranks may differ in which they call. */
  attendOutputs?: ForwardBatch["attend"];
  /** Whether a rank with no heads must call `attend` too. */
  everyRankAttends?: boolean;
}

/**
 * Adds this rank's partial output of a block, for one tile of [tokens, hidden], to `out`. The partial outputs of the
 * tensor-parallel ranks sum to the whole.
 */
export type PartialOutput = (tile: Box, out: Rows) => void;

/** How one step runs its feed-forward blocks under tensor parallelism. */
export interface FfnStrategy {
  /** How many ranks all-gather their weights. It is 1 for 1D weight-stationary, and undefined for 2D. */
  gatheredWays: number | undefined;
  /** Whether communication overlaps with matrix products. */
  overlap: boolean;
}

/** The ranks over which whole experts are spread. */
export interface ExpertParallelGroup {
  group: ProcessGroup;
  /** The most tokens that any of them puts in a step. */
  maxTokens: number;
  /** Records how many rows this rank has put through its experts. */
  computed(layer: number, rows: number): void;
  /** Returns, for each of the router's choices, the rank that is to compute it. */
  assign(layer: number, ids: Int32Array): Int32Array;
  /** This rank's experts by id, with gaps for those that it lacks. */
  held(layer: number): readonly (Expert | undefined)[];
}

/** One rank's share of a model, and its links to the ranks that hold the rest. */
export interface ModelShard {
  config: ModelConfig;
  /** The recorder's kernels, whose calls are captured while it records a graph. */
  kernels: Kernels;
  recorder: GraphRecorder;
  workspace: Workspace;
  /** This rank's shard of a weight, which may have no rows or no columns. */
  weight(role: TensorRole, layer?: number, expert?: number): Matrix;
  /** Whether an earlier rank has the same KV heads. */
  repeatsKv: boolean;
  /** The tensor-parallel ranks, if there are several. */
  mesh?: DeviceMesh;
  /** Shared memory between those ranks, which is quicker than `mesh` for tensors that fit in it. */
  shm?: ShmCommunicator | undefined;
  timeoutMs: number;
  experts?: ExpertParallelGroup;
}
