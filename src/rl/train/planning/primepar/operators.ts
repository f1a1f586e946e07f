import { type Partition, ranksOfPartition, type Split } from "../../plan.js";
import { crossesNodes, waysOf } from "./partitions.js";

/** A decoder layer, and the micro-batch that passes through it. */
export interface BlockShape {
  sequences: number;
  sequenceTokens: number;
  hidden: number;
  heads: number;
  kvHeads: number;
  headDim: number;
  /** The intermediate size of the dense MLP, or of one expert. */
  width: number;
  gated: boolean;
  /** This and `expertsPerToken` are 1 for a dense MLP. */
  experts: number;
  expertsPerToken: number;
}

/** The two halves of a block. Each starts from the residual stream and ends by adding to it. */
export const halves = [
  ["attentionNorm", "qkv", "attention", "attentionOutput", "attentionSum"],
  ["feedForwardNorm", "gateUp", "down", "feedForwardSum"],
] as const;

export type OperatorName = (typeof halves)[number][number];

/** Each operator, with the elements of the tensor that it reads from the one before. */
export function operatorsOf(shape: BlockShape): Record<OperatorName, { operator: BlockOperator; reads: number }> {
  const { hidden, heads, kvHeads, headDim, width, experts } = shape;
  const tokens = shape.sequences * shape.sequenceTokens;
  const routed = tokens * shape.expertsPerToken;
  const qkvWidth = (heads + 2 * kvHeads) * headDim;
  const linear = (rows: number, inputs: number, outputs: number, matrices: number): BlockOperator => {
    return { kind: "linear", rows, inputs, outputs, matrices };
  };
  const stream = tokens * hidden;
  const norm: BlockOperator = { kind: "elementwise", rows: tokens, width: hidden, stashes: true };
  const sum: BlockOperator = { ...norm, stashes: false };
  return {
    attentionNorm: { operator: norm, reads: stream },
    qkv: { operator: linear(tokens, hidden, qkvWidth, 1), reads: stream },
    attention: { operator: { kind: "attention", ...shape }, reads: tokens * qkvWidth },
    attentionOutput: { operator: linear(tokens, heads * headDim, hidden, 1), reads: tokens * heads * headDim },
    attentionSum: { operator: sum, reads: stream },
    feedForwardNorm: { operator: norm, reads: stream },
    gateUp: { operator: linear(routed, hidden, (shape.gated ? 2 : 1) * width, experts), reads: stream },
    down: { operator: linear(routed, width, hidden, experts), reads: routed * width },
    feedForwardSum: { operator: sum, reads: stream },
  };
}

/** The rates and sizes that the cost model needs. */
export interface ClusterSpec {
  flops: number;
  memoryBytesPerSecond: number;
  linkBytesPerSecond: number;
  networkBytesPerSecond: number;
  /** The latency of one message. */
  latencySeconds: number;
  devicesPerNode: number;
  /** The size of one element of an activation, a weight or a gradient. */
  elementBytes: number;
  /** The size of one weight together with its optimizer state. */
  stateBytes: number;
}

export type BlockOperator =
  /** [rows, inputs] · [inputs, outputs], with `matrices` weights among which the rows are routed. */
  | { kind: "linear"; rows: number; inputs: number; outputs: number; matrices: number }
  | { kind: "attention"; sequences: number; sequenceTokens: number; heads: number; kvHeads: number; headDim: number }
  /** A norm or a residual sum. It has nothing to sum over, so a split by `inputs` replicates it. */
  | { kind: "elementwise"; rows: number; width: number; stashes: boolean };

/** What an operator costs one rank for one micro-batch. */
export interface OperatorCost {
  /** The time of the forward, backward and gradient phases together. */
  seconds: number;
  forwardSeconds: number;
  parameters: number;
  stashBytes: number;
}

/** Equation 7 of PrimePar, with its memory term kept apart. It is undefined if a split would leave a rank no work. */
export function operatorCost(
  operator: BlockOperator,
  partition: Partition,
  cluster: ClusterSpec,
): OperatorCost | undefined {
  if (operator.kind === "linear") return linearCost(operator, partition, cluster);
  const [tokenWays, featureWays] = [waysOf(partition, "tokens"), waysOf(partition, "outputs")];
  if (operator.kind === "elementwise") {
    const bytes = (operator.rows / tokenWays) * (operator.width / featureWays) * cluster.elementBytes;
    // A norm that is cut by features exchanges its sums of squares.
    const exchange = operator.stashes && featureWays > 1 ? cluster.latencySeconds : 0;
    const forwardSeconds = (3 * bytes) / cluster.memoryBytesPerSecond + exchange;
    return { seconds: 2 * forwardSeconds, forwardSeconds, parameters: 0, stashBytes: operator.stashes ? bytes : 0 };
  }
  const { sequences, sequenceTokens, heads, kvHeads, headDim } = operator;
  if (tokenWays > sequences || featureWays > kvHeads) return undefined;
  const tokens = Math.ceil(sequences / tokenWays) * sequenceTokens;
  const ownKvHeads = Math.ceil(kvHeads / featureWays);
  const ownHeads = (ownKvHeads * heads) / kvHeads;
  const forwardSeconds = (2 * tokens * sequenceTokens * ownHeads * headDim) / cluster.flops;
  const stashBytes = tokens * (ownHeads + 2 * ownKvHeads) * headDim * cluster.elementBytes;
  return { seconds: 3.5 * forwardSeconds, forwardSeconds, parameters: 0, stashBytes };
}

function linearCost(
  linear: Extract<BlockOperator, { kind: "linear" }>,
  partition: Partition,
  cluster: ClusterSpec,
): OperatorCost | undefined {
  const steps = waysOf(partition, "ring");
  const part = (size: number, kind: Split["by"]): number => size / waysOf(partition, kind) / steps;
  const [m, n, k] = [part(linear.rows, "tokens"), part(linear.inputs, "inputs"), part(linear.outputs, "outputs")];
  if (Math.min(m, n, k) < 1) return undefined;
  const parameters = linear.matrices * n * k;
  const { elementBytes } = cluster;
  const [input, weight, output] = [m * n * elementBytes, parameters * elementBytes, m * k * elementBytes];

  const stepFlops = (2 * linear.rows * linear.inputs * linear.outputs) / ranksOfPartition(partition) / steps;
  const compute = stepFlops / cluster.flops + (input + weight + output) / cluster.memoryBytesPerSecond;
  const send = (bytes: number, kind: Split["by"]): number => {
    const far = crossesNodes(partition, kind, cluster.devicesPerNode);
    return cluster.latencySeconds + bytes / (far ? cluster.networkBytesPerSecond : cluster.linkBytesPerSecond);
  };
  /** The ring's transfers, by Table 1 of the paper, hide behind the products. */
  const phase = (eachStep: number, lastStep: number): number => {
    if (steps === 1) return compute;
    const last = lastStep > 0 ? Math.max(compute, send(lastStep, "ring")) : compute;
    return (steps - 1) * Math.max(compute, send(eachStep, "ring")) + last;
  };
  const allReduce = (bytes: number, kind: Split["by"]): number => {
    const ways = waysOf(partition, kind);
    return 2 * (ways - 1) * send(bytes / ways, kind);
  };
  const forward = phase(input + weight, 0) + allReduce(output, "inputs");
  const backward = phase(output + weight, weight) + allReduce(input, "outputs");
  const gradient = phase(input + output, weight) + allReduce(weight, "tokens");
  return { seconds: forward + backward + gradient, forwardSeconds: forward, parameters, stashBytes: input };
}
