/** The JSON that the agent and its vLLM plugin exchange. vllm-plugin/moeshift_vllm/protocol.py has the other side. */
import { z } from "zod";

/** The layouts between which vLLM can reshard. */
export type ReshardLayout = "ep" | "tp";

/** The connector's `kv_connector_extra_config`. The `ep` server attaches to the buffers that `tp` has allocated. */
export interface PluginSettings {
  nodes: number;
  devices: number;
  attachment?: { handles: string[]; kvEnd: number; scratchStart: number };
}

const size = z.int().nonnegative();

/** A stack of experts, whose bytes have the shape [expert, groups, inner, unit]. `tp` slices along `inner`. */
const expertTensorSchema = z.object({ offset: size, groups: size, inner: size, unit: size });

/** Each layer's bytes have the shape [block, head, token, content]. */
const kvCacheSchema = z.object({
  offsets: z.array(size),
  shape: z.tuple([size, size, size, size]),
  strides: z.tuple([size, size, size, size]),
  /** The KV heads of the whole model, or 1 under latent attention. */
  modelHeads: size,
  format: z.string(),
});

/** What one rank keeps in its device's shared buffer, and where. Offsets and sizes are in bytes. */
export const descriptionSchema = z.object({
  handle: z.string(),
  /** The first expert that it holds, and the one after its last. */
  experts: z.tuple([size, size]),
  tensors: z.array(expertTensorSchema),
  kv: kvCacheSchema,
  kvEnd: size,
  scratchStart: size,
  /** The most that a rank can send, or receive, in one stage of a move. */
  stageBytes: size,
});

export type ExpertTensor = z.output<typeof expertTensorSchema>;
export type KvDescription = z.output<typeof kvCacheSchema>;
export type RankDescription = z.output<typeof descriptionSchema>;

/** The blocks that hold the KV of a request's first `tokens` tokens. Block 0 stands for one that is not needed. */
export const blocksSchema = z.object({ blocks: z.array(size), tokens: size });

export type RequestBlocks = z.output<typeof blocksSchema>;

/** Bytes of a shared buffer. The last dimension is contiguous, and `blocks` selects along the first. */
export interface BufferView {
  offset: number;
  shape: number[];
  strides: number[];
  blocks?: number[];
}

export interface RankView {
  rank: number;
  view: BufferView;
}

export interface BufferCopy {
  source: RankView;
  targets: RankView[];
}

/** Runs `move.copies[copies]`, whose offsets count from `source` and `target`. Layers that are alike share a list. */
export interface MoveStage {
  copies: number;
  source: number;
  target: number;
  /** This many bytes at `source` are filled with NaNs once they have been read. */
  poisonBytes: number;
}

export interface MovePlan {
  copies: BufferCopy[][];
  stages: MoveStage[];
  /** Cleared after the last stage. */
  zeros: RankView[];
}

/** For each data-parallel rank, how many blocks a move has filled and how many requests will come for them. */
export interface BlockReservation {
  /** Counts the moves since the servers started. */
  move: number;
  blocks: number[];
  requests: number[];
}

/** A request's `kv_transfer_params`. If a pause aborts the request, its blocks are reported under `key`. */
export interface TransferParams {
  key: string;
  reservation: BlockReservation;
  moved?: RequestBlocks;
}

/** Where a move has put a sample's KV. `rank` is the data-parallel rank, which is 0 in `tp`. */
export interface MovedKv extends RequestBlocks {
  rank: number;
}
