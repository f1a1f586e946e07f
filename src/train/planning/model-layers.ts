import type { ModelConfig } from "../../model/config.js";
import { range } from "../../support/collections.js";
import type { LayerPlan } from "../plan.js";
import type { Layer, LayerOption } from "./piper/problem.js";
import type { BlockShape } from "./primepar/block.js";
import type { Machine, OperatorCost } from "./primepar/operator-cost.js";
import { type BlockPlan, fullSpace, type Space, searchBlock } from "./primepar/search.js";

const maxTensorDegree = 32;

export interface Workload {
  microBatchTokens: number;
  sequenceTokens: number;
  /** A stage's replicas divide the optimizer's state among them. */
  shardOptimizer: boolean;
}

export interface ModelLayers {
  /** A chain: the embedding, each decoder layer, the head. */
  layers: Layer[];
  /** How to run each option of a decoder layer. */
  plans: Map<LayerOption, LayerPlan>;
  /** What a device needs besides its layers: one layer's gradient, and the activations of one being recomputed. */
  scratchBytes: number;
}

/** Piper's input for a model, with each layer's options found by PrimePar's search. */
export function modelLayers(config: ModelConfig, workload: Workload, machine: Machine, devices: number): ModelLayers {
  const { devicesPerNode, elementBytes, stateBytes } = machine;
  const degrees = range(Math.min(devices, maxTensorDegree) + 1).filter(
    (degree) => devicesPerNode % degree === 0 || (degree > 0 && degree % devicesPerNode === 0 && isPowerOfTwo(degree)),
  );
  const streamBytes = workload.microBatchTokens * config.hiddenSize * elementBytes;
  const optionOf = (
    name: string,
    { seconds, parameters, stashBytes }: Omit<OperatorCost, "forwardSeconds">,
  ): LayerOption => {
    const shardedBytes = workload.shardOptimizer ? parameters * (stateBytes - elementBytes) : 0;
    const fixedBytes = parameters * stateBytes - shardedBytes;
    const parameterBytes = parameters * elementBytes;
    return { name, seconds, parameterBytes, stashBytes, fixedBytes, shardedBytes, syncBytes: new Map() };
  };

  const plans = new Map<LayerOption, LayerPlan>();
  let scratchBytes = 0;
  const decoderOptions = (shape: BlockShape): Layer["options"] => {
    const byDegree = degrees.map((degree) => ({ degree, blocks: blockPlans(shape, machine, degree) }));
    const [whole] = byDegree[0]?.blocks ?? [];
    if (whole) scratchBytes = Math.max(scratchBytes, whole.parameters * elementBytes + whole.stashBytes);
    const optionsAt = (degree: number, block: BlockPlan): LayerOption[] => {
      const { qkv, attention, attentionOutput, gateUp, down } = block.partitions;
      const again = { ...block, seconds: block.seconds + block.forwardSeconds, stashBytes: streamBytes / degree };
      return [false, true].map((recompute) => {
        const option = recompute ? optionOf("activation recomp", again) : optionOf("vanilla", block);
        plans.set(option, { recompute, partitions: { qkv, attention, attentionOutput, gateUp, down } });
        return option;
      });
    };
    return new Map(byDegree.map(({ degree, blocks }) => [degree, blocks.flatMap((block) => optionsAt(degree, block))]));
  };
  const tableOptions = (flops: number, stashBytes: number): Layer["options"] => {
    const option = (degree: number): LayerOption =>
      optionOf("vanilla", {
        seconds: flops / degree / machine.flops + (2 * streamBytes * (1 - 1 / degree)) / machine.linkBytesPerSecond,
        parameters: (config.vocabSize * config.hiddenSize) / degree,
        stashBytes: stashBytes / degree,
      });
    return new Map(degrees.map((degree) => [degree, [option(degree)]]));
  };

  const kinds = new Map<boolean, Layer["options"]>();
  const decoders = range(config.layers).map((layer) => {
    const routed = config.moe?.layers.includes(layer) ?? false;
    const options = kinds.get(routed) ?? decoderOptions(blockShape(config, workload, routed));
    kinds.set(routed, options);
    return options;
  });
  const logits = workload.microBatchTokens * config.vocabSize;
  const chain = [tableOptions(0, 0), ...decoders, tableOptions(6 * logits * config.hiddenSize, logits * elementBytes)];
  const edgeTo = (index: number): Map<number, number> => new Map(chain[index] ? [[index, streamBytes]] : []);
  const layers = chain.map((options, index) => ({
    options,
    predecessors: edgeTo(index - 1),
    successors: edgeTo(index + 1),
  }));
  return { layers, plans, scratchBytes };
}

/** The fastest partition, and one that gives up some time for memory. The trainer cuts norms and sums by tokens. */
function blockPlans(shape: BlockShape, machine: Machine, ranks: number): BlockPlan[] {
  const all = fullSpace(ranks);
  const space: Space = (name, operator) =>
    operator.kind === "elementwise" ? [[{ by: "tokens", ways: ranks }]] : all(name, operator);
  const fastest = searchBlock(shape, machine, space);
  if (!fastest) return [];
  const bytes = ({ parameters, stashBytes }: BlockPlan): number => parameters * machine.stateBytes + stashBytes;
  const lean = searchBlock(shape, machine, space, (10 * fastest.seconds) / bytes(fastest));
  return lean && bytes(lean) < bytes(fastest) ? [fastest, lean] : [fastest];
}

function blockShape(config: ModelConfig, { microBatchTokens, sequenceTokens }: Workload, routed: boolean): BlockShape {
  const { hiddenSize: hidden, heads, kvHeads, headDim } = config;
  const moe = routed ? config.moe : undefined;
  const sequences = Math.max(1, Math.round(microBatchTokens / sequenceTokens));
  return {
    sequences,
    sequenceTokens: microBatchTokens / sequences,
    hidden,
    heads,
    kvHeads,
    headDim,
    width: moe?.expertWidth ?? config.denseWidth,
    gated: true,
    experts: moe?.experts ?? 1,
    expertsPerToken: moe?.expertsPerToken ?? 1,
  };
}

function isPowerOfTwo(value: number): boolean {
  return (value & (value - 1)) === 0;
}
