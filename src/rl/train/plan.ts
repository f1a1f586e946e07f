import type { ModelConfig } from "../../model/config.js";
import { sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";

/**
 * One of PrimePar's basic partitions of O = I · W, over `ways` ranks. `tokens` splits B and M, as in sequence
 * parallelism. `inputs` splits N, as in a row-parallel linear, and `outputs` K, as in a column-parallel one. `ring` is
 * the paper's spatial-temporal partition over `ways` × `ways` ranks, and has nothing to do with ring attention.
 */
export interface Split {
  by: "tokens" | "inputs" | "outputs" | "ring";
  ways: number;
}

/**
 * Splits in order, with at most one ring. The first takes the most significant digits of a rank's number. Together they
 * cover the stage's tensor degree.
 */
export type Partition = readonly Split[];

/** Norms, routers and residual sums are always cut by tokens, and the activation follows `gateUp`. */
export interface LayerPartitions {
  qkv: Partition;
  /** Attention takes only `tokens`, which here splits between sequences, and `outputs`, which splits between heads. */
  attention: Partition;
  attentionOutput: Partition;
  /** This and `down` apply to the dense MLP, or to every expert. */
  gateUp: Partition;
  down: Partition;
}

export interface LayerPlan {
  /** Activation recomputation: the layer saves only its input, and runs again for the backward pass. */
  recompute: boolean;
  /** The default is `megatronPartitions`. */
  partitions?: LayerPartitions;
}

export interface StagePlan {
  /** The decoder layers that follow those of the stage before. There may be none. */
  layers: LayerPlan[];
  /** The data-parallel size: how many replicas take micro-batches in turn. */
  dataDegree: number;
  /** The tensor-parallel size: how many ranks each replica has. */
  tensorDegree: number;
}

/** The first stage also holds the embedding, and the last the head. Ranks are ordered by stage, DP rank and TP rank. */
export interface TrainingPlan {
  stages: StagePlan[];
}

export function worldSizeOf({ stages }: TrainingPlan): number {
  return sumOf(stages, ({ dataDegree, tensorDegree }) => dataDegree * tensorDegree);
}

export function ranksOfSplit({ by, ways }: Split): number {
  return by === "ring" ? ways * ways : ways;
}

export function ranksOfPartition(partition: Partition): number {
  return partition.reduce((product, split) => product * ranksOfSplit(split), 1);
}

/** Megatron's tensor parallelism: a column-parallel linear, followed by a row-parallel one. */
export function megatronPartitions(ways: number): LayerPartitions {
  const columns: Partition = [{ by: "outputs", ways }];
  const rows: Partition = [{ by: "inputs", ways }];
  return { qkv: columns, attention: columns, attentionOutput: rows, gateUp: columns, down: rows };
}

/** A plan with no pipeline parallelism. */
export function flatPlan({ layers }: ModelConfig, dataDegree = 1, tensorDegree = 1): TrainingPlan {
  return {
    stages: [{ layers: Array.from({ length: layers }, () => ({ recompute: false })), dataDegree, tensorDegree }],
  };
}

export function checkPlan({ stages }: TrainingPlan, config: ModelConfig, ranks: number): void {
  const layers = sumOf(stages, (stage) => stage.layers.length);
  if (layers !== config.layers) throw new InputError(`the plan has ${layers} layers, and the model ${config.layers}`);
  const needed = worldSizeOf({ stages });
  if (needed > ranks) throw new InputError(`the plan needs ${needed} devices, and the trainer has ${ranks}`);
  for (const [index, stage] of stages.entries()) {
    for (const [operator, partition] of stage.layers.flatMap(({ partitions }) => Object.entries(partitions ?? {}))) {
      const problem = partitionProblem(operator, partition, stage.tensorDegree);
      if (problem) throw new InputError(`the partition of ${operator} in stage ${index} ${problem}`);
    }
  }
}

function partitionProblem(operator: string, partition: Partition, tensorDegree: number): string | undefined {
  const covered = ranksOfPartition(partition);
  if (covered !== tensorDegree) return `covers ${covered} ranks, and the tensor degree is ${tensorDegree}`;
  if (partition.filter(({ by }) => by === "ring").length > 1) return "has more than one ring";
  if (operator === "attention" && partition.some(({ by }) => by === "ring" || by === "inputs")) {
    return "may cut only tokens and outputs";
  }
  return undefined;
}
