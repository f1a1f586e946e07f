import type { ModelConfig } from "../../../model/config.js";
import { type Accelerator, typicalCpu } from "../../../planner/accelerators.js";
import { range } from "../../../support/collections.js";
import { InputError } from "../../../support/errors.js";
import type { LayerPlan, TrainingPlan } from "../plan.js";
import type { LayerOption, PiperLayer, PiperPipeline } from "./piper/problem.js";
import { planPipeline } from "./piper/search.js";
import type { BlockShape, ClusterSpec, OperatorCost } from "./primepar/operators.js";
import { type BlockPlan, fullSpace, type SearchSpace, searchBlock } from "./primepar/search.js";

const maxTensorDegree = 32;

interface Workload {
  microBatchTokens: number;
  sequenceTokens: number;
  /** A stage's replicas divide the optimizer's state among them. */
  shardOptimizer: boolean;
}

interface TrainingPlanOptions extends Workload {
  nodes: number;
  devicesPerNode: number;
  memoryBytesPerDevice?: number | undefined;
  microBatches: number;
}

/** The trainer computes in float32, and on a GPU mixed precision would be used. Both keep 12 bytes of optimizer state. */
export function clusterSpecOf(accelerator: Accelerator, devicesPerNode: number): ClusterSpec {
  const isCpu = accelerator.family === "cpu";
  const elementBytes = isCpu ? 4 : 2;
  return {
    ...accelerator,
    flops: accelerator.flops.bf16,
    latencySeconds: isCpu ? 100e-6 : 10e-6,
    devicesPerNode,
    elementBytes,
    stateBytes: elementBytes + 12,
  };
}

/**
 * Finds the fastest plan for a model, or nothing if none fits. PrimePar's search gives each layer its tensor-parallel
 * options, and Piper's then cuts the layers into pipeline stages. The plan may leave devices idle.
 */
export function searchTrainingPlan(
  config: ModelConfig,
  options: Omit<TrainingPlanOptions, "nodes" | "devicesPerNode"> & { devices: number },
  cluster: ClusterSpec,
): { pipeline: PiperPipeline; plan: TrainingPlan } | undefined {
  const { devices, microBatches, memoryBytesPerDevice = Number.MAX_SAFE_INTEGER } = options;
  const { layers, plans, scratchBytes } = modelLayers(config, options, cluster, devices);
  const bytesPerSecond = devices > cluster.devicesPerNode ? cluster.networkBytesPerSecond : cluster.linkBytesPerSecond;
  const memoryBytes = memoryBytesPerDevice - scratchBytes;
  const pipeline = planPipeline(layers, { devices, microBatches, memoryBytes, bytesPerSecond });
  const stages = pipeline?.stages.map(({ layers: chosen, dataDegree, tensorDegree }) => ({
    layers: chosen.flatMap(({ option }) => plans.get(option) ?? []),
    dataDegree,
    tensorDegree,
  }));
  return pipeline && stages && { pipeline, plan: { stages } };
}

/** The plan for the built-in trainer, whose ranks are CPU cores. */
export function planForTrainer(config: ModelConfig, options: TrainingPlanOptions): TrainingPlan {
  const devices = options.nodes * options.devicesPerNode;
  const found = searchTrainingPlan(config, { ...options, devices }, clusterSpecOf(typicalCpu, options.devicesPerNode));
  if (found) return found.plan;
  throw new InputError(
    `no training plan fits ${devices} devices of ${options.memoryBytesPerDevice} bytes; ` +
      "give the job more nodes or memory, or smaller micro-batches",
  );
}

interface ModelLayers {
  /** The embedding, each decoder layer and the head, in a chain. */
  layers: PiperLayer[];
  /** How to run each option of a decoder layer. */
  plans: Map<LayerOption, LayerPlan>;
  /** What a device needs besides its layers: one layer's gradient, and the activations of one being recomputed. */
  scratchBytes: number;
}

/** Piper's input for a model, with each layer's options found by PrimePar's search. */
function modelLayers(config: ModelConfig, workload: Workload, cluster: ClusterSpec, devices: number): ModelLayers {
  const { devicesPerNode, elementBytes, stateBytes } = cluster;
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
  const decoderOptions = (shape: BlockShape): PiperLayer["options"] => {
    const byDegree = degrees.map((degree) => ({ degree, blocks: blockPlans(shape, cluster, degree) }));
    const [whole] = byDegree[0]?.blocks ?? [];
    if (whole) scratchBytes = Math.max(scratchBytes, whole.parameters * elementBytes + whole.stashBytes);
    const optionsAt = (degree: number, block: BlockPlan): LayerOption[] => {
      const { qkv, attention, attentionOutput, gateUp, down } = block.partitions;
      const recomputed = { ...block, seconds: block.seconds + block.forwardSeconds, stashBytes: streamBytes / degree };
      return [false, true].map((recompute) => {
        const option = recompute ? optionOf("activation recomp", recomputed) : optionOf("vanilla", block);
        plans.set(option, { recompute, partitions: { qkv, attention, attentionOutput, gateUp, down } });
        return option;
      });
    };
    return new Map(byDegree.map(({ degree, blocks }) => [degree, blocks.flatMap((block) => optionsAt(degree, block))]));
  };
  const vocabularyOptions = (flops: number, stashBytes: number): PiperLayer["options"] => {
    const option = (degree: number): LayerOption =>
      optionOf("vanilla", {
        seconds: flops / degree / cluster.flops + (2 * streamBytes * (1 - 1 / degree)) / cluster.linkBytesPerSecond,
        parameters: (config.vocabSize * config.hiddenSize) / degree,
        stashBytes: stashBytes / degree,
      });
    return new Map(degrees.map((degree) => [degree, [option(degree)]]));
  };

  const kinds = new Map<boolean, PiperLayer["options"]>();
  const decoders = range(config.layers).map((layer) => {
    const routed = config.moe?.layers.includes(layer) ?? false;
    const options = kinds.get(routed) ?? decoderOptions(blockShape(config, workload, routed));
    kinds.set(routed, options);
    return options;
  });
  const logits = workload.microBatchTokens * config.vocabSize;
  const head = vocabularyOptions(6 * logits * config.hiddenSize, logits * elementBytes);
  const chain = [vocabularyOptions(0, 0), ...decoders, head];
  const edgeTo = (index: number): Map<number, number> => new Map(chain[index] ? [[index, streamBytes]] : []);
  const layers = chain.map((options, index) => ({
    options,
    predecessors: edgeTo(index - 1),
    successors: edgeTo(index + 1),
  }));
  return { layers, plans, scratchBytes };
}

/** The fastest partition, and one that gives up some time for memory. The trainer cuts norms and sums by tokens. */
function blockPlans(shape: BlockShape, cluster: ClusterSpec, ranks: number): BlockPlan[] {
  const all = fullSpace(ranks);
  const space: SearchSpace = (name, operator) =>
    operator.kind === "elementwise" ? [[{ by: "tokens", ways: ranks }]] : all(name, operator);
  const fastest = searchBlock(shape, cluster, space);
  if (!fastest) return [];
  const bytes = ({ parameters, stashBytes }: BlockPlan): number => parameters * cluster.stateBytes + stashBytes;
  const lean = searchBlock(shape, cluster, space, (10 * fastest.seconds) / bytes(fastest));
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
