import type { Group } from "../../collective/types.js";
import type { Kernels, Matrix, Pages, Rows, Segment } from "../../tensor/index.js";
import type { TensorRole } from "../catalogue.js";
import type { ModelConfig } from "../config.js";
import type { Workspace } from "./workspace.js";

/** The tokens of one step, sequence after sequence. */
export interface Tokens {
  ids: Int32Array;
  positions: Int32Array;
  /** Where each token's keys and values go: page × page size + slot. */
  slots: Int32Array;
  segments: Segment[];
  /** The rows whose logits are wanted. */
  outputs: Int32Array;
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
