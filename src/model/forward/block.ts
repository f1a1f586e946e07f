import type { Group } from "../../collective/types.js";
import type { Kernels, Matrix, Pages, Rows, Segment } from "../../tensor/index.js";
import type { TensorRole } from "../catalogue.js";
import type { ModelConfig } from "../config.js";
import type { Workspace } from "./workspace.js";

/** One layer's queries, keys and values for this rank's heads, rotated, in the widths of `kvShapeOf`. */
export interface Projections {
  queries: Rows;
  keys: Rows;
  /** Absent when they lie in the keys. */
  values?: Rows;
  /** Multiplies the scores. */
  scale: number;
}

/** The tokens that this rank runs in one step. */
export interface Tokens {
  ids: Int32Array;
  positions: Int32Array;
  slots: Int32Array;
  segments: Segment[];
  /** The rows whose logits are wanted. */
  outputs: Int32Array;
  /**
   * Stores the keys and values, and attends over each token's sequence, wherever its KV is. Returns
   * [tokens, heads × value width]. A rank with no tokens calls it too, since others may need its KV.
   */
  attend(layer: number, projections: Projections): Rows | Promise<Rows>;
}

/** Half of a layer: hidden += block(norm(hidden)). */
export interface Block {
  readonly norm: Matrix;
  /** Adds this rank's part of the result to `out`. The parts of the ranks that slice the layer sum to the whole. */
  run(x: Rows, tokens: Tokens, out: Rows): void | Promise<void>;
}

/** Ranks that hold whole experts between them. */
export interface ExpertRanks {
  group: Group;
  /** The rank of each expert. */
  owners: number[];
  /** The most tokens that any of them puts in a step. */
  maxTokens: number;
}

/** One rank's share of a model, and its links to the ranks that hold the rest. */
export interface ModelShard {
  config: ModelConfig;
  kernels: Kernels;
  workspace: Workspace;
  /** This rank's slice, which may have no rows or no columns. */
  weight(role: TensorRole, layer?: number, expert?: number): Matrix;
  kv(layer: number): { keys: Pages; values: Pages };
  /** The ranks over which each layer is sliced, if it is. */
  slices?: Group;
  experts?: ExpertRanks;
}
