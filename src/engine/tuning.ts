import { bytesPerElement } from "../kernels/index.js";
import { kvShapeOf, type ModelConfig, storedWidth } from "../model/config.js";
import type { FfnStrategy } from "../model/layers/model-shard.js";
import type { ParallelConfig, ParallelOptions } from "../model/layouts.js";
import { Checkpoint, type CheckpointTensor } from "../model/loader/checkpoint.js";
import { type FfnBlockSize, gatheredChips, meshOf, slicingBytes } from "../planner/cost/slicing.js";
import type { BuiltinSettings, Slicing } from "../protocol/engine-settings.js";
import { minBy, range, sumOf } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { expertRoles, heldType, type ModelInfo } from "./config.js";

/** Costs are in bytes. An exchange between threads takes about 30 µs, in which memory moves about this many. */
const exchangeBytes = 512 * 1024;
const floatBytes = Float32Array.BYTES_PER_ELEMENT;
/** Attention by heads and by batch are compared at this context, or at the model's longest if that is shorter. */
const typicalContextTokens = 2048;
/** Overlap reads the weights once for each tile. From this many rows for a matrix on, that cost is hidden. */
const leastOverlapRows = 32;

/** Reads a checkpoint's config and tensor list, and chooses how a node of `devices` ranks will hold it. */
export async function readModelInfo(modelPath: string, devices: number, settings: BuiltinSettings): Promise<ModelInfo> {
  const checkpoint = await Checkpoint.open(modelPath);
  checkpoint.close();
  const stored = { config: checkpoint.config, tensors: checkpoint.tensors };
  return { ...stored, tuning: tuningOf(stored, devices, settings) };
}

/** Makes the choices that hold from the load on: as the settings say, or by cost where they say `auto`. */
export function tuningOf(model: ModelInfo, devices: number, settings: BuiltinSettings): ParallelOptions {
  const { feedForward, attention, weights, overlap, spareExperts } = settings;
  const { config } = model;
  const hiddenWays = chooseHiddenWays(config, devices, settings);
  const byBatch = attention === "auto" ? batchIsCheaper(config, devices) : attention === "batch";
  if (spareExperts > 0) assertExpertsAlike(model.tensors);
  return {
    ...(hiddenWays > 1 && { hiddenWays }),
    ...(feedForward !== "auto" && { slicing: feedForward }),
    ...(overlap !== "auto" && { overlap: overlap === "always" }),
    ...(byBatch && devices > 1 && { attentionByBatch: true }),
    ...(weights === "int8" && { int8: true }),
    ...(spareExperts > 0 && { spareExperts }),
  };
}

/** Returns a function that chooses, from a step's number of tokens, how its feed-forward blocks are parallelised. */
export function ffnStrategySelector(
  { config, tensors }: ModelInfo,
  parallel: ParallelConfig,
): (tokens: number) => FfnStrategy & { slicing: Slicing } {
  const { devices, hiddenWays = 1 } = parallel;
  const stationary = hiddenWays > 1 ? "2d" : "1d";
  const pinned = parallel.slicing === "1d" || parallel.slicing === "2d" ? stationary : parallel.slicing;
  const candidates: Slicing[] = pinned ? [pinned] : [stationary, "gather-x", "gather-xy", "gather-xyz"];
  const gathered = tensors.filter(({ role }) => /^(expert|shared|dense)(Gate|Up|Down)$/.test(role));
  const bytesOf = (tensor: CheckpointTensor): number =>
    tensor.rows * tensor.columns * bytesPerElement(heldType(tensor, parallel));
  const weightBytes = sumOf(gathered, bytesOf) / config.layers;
  const rowsPerToken = config.moe ? config.moe.expertsPerToken / config.moe.experts : 1;
  const typical = meanBlock(config, weightBytes);
  return (tokens) => {
    const cost = (slicing: Slicing): number => costOf(slicing, devices, hiddenWays, { ...typical, tokens });
    const slicing = minBy(candidates, cost) ?? stationary;
    return {
      slicing,
      gatheredWays: slicing === "2d" ? undefined : gatheredChips(slicing, devices, hiddenWays),
      overlap: parallel.overlap ?? (tokens / devices) * rowsPerToken >= leastOverlapRows,
    };
  };
}

/** The average feed-forward block. Being gated, it sends three inner activations where Pope et al. count two. */
function meanBlock(
  { hiddenSize, layers, denseWidth, moe }: ModelConfig,
  weightBytes: number,
): Omit<FfnBlockSize, "tokens"> {
  const sparse = moe ? moe.layers.length * (moe.expertsPerToken * moe.expertWidth + (moe.shared?.width ?? 0)) : 0;
  const width = (sparse + (layers - (moe?.layers.length ?? 0)) * denseWidth) / layers;
  return { hidden: hiddenSize, width: 1.5 * width, weightBytes, activationBytes: floatBytes };
}

function costOf(slicing: Slicing, devices: number, x: number, block: FfnBlockSize): number {
  const ways = gatheredChips(slicing, devices, x);
  // 2D adds exchanges for the norm, the router and three inner activations. Gathered weights are packed and unpacked.
  const exchanges = slicing === "2d" ? 7 : (ways > 1 ? 2 : 0) + (ways < devices ? 2 : 0);
  return slicingBytes(slicing, devices, block, x) + exchanges * exchangeBytes;
}

/** Decoding keeps weights stationary, so the cost of a full decode batch decides how they are stored. */
function chooseHiddenWays(config: ModelConfig, devices: number, settings: BuiltinSettings): number {
  const { feedForward, maxSequences } = settings;
  const block = { ...meanBlock(config, 0), tokens: maxSequences * devices };
  const best = meshOf(devices, block);
  if (feedForward === "1d") return 1;
  if (feedForward === "auto") return costOf("2d", devices, best, block) < costOf("1d", devices, 1, block) ? best : 1;
  // On few devices the best mesh has one axis, but a setting that asks for the X axis needs two.
  const leastFactor = range(devices + 1).find((ways) => ways > 1 && devices % ways === 0) ?? 1;
  return feedForward === "2d" || feedForward === "gather-x" ? Math.max(best, leastFactor) : best;
}

/** With a sequence for each rank, compares reading the KV of one whole sequence with one head of every sequence. */
function batchIsCheaper(config: ModelConfig, devices: number): boolean {
  const shape = kvShapeOf(config, 0);
  const context = Math.min(config.contextLength, shape.window ?? Infinity, typicalContextTokens);
  const savedBytes = (devices - config.kvHeads) * context * storedWidth(shape) * floatBytes;
  const sentBytes = config.heads * (shape.keyWidth + shape.valueWidth) * floatBytes;
  return savedBytes > sentBytes + 2 * exchangeBytes;
}

function assertExpertsAlike(tensors: CheckpointTensor[]): void {
  for (const role of expertRoles) {
    const types = new Set(tensors.filter((tensor) => tensor.role === role).map(({ dtype }) => dtype));
    if (types.size <= 1) continue;
    throw new InputError(`spareExperts needs experts of one type, but this model has ${[...types].join(" and ")}`);
  }
}
