import type { ModelConfig } from "../../model/config.js";
import { sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";

/**
 * One of PrimePar's basic partitions of O = I · W. `tokens` cuts B and M, `inputs` N, and `outputs` K, each over `ways`
 * ranks. `ring` is the spatial-temporal partition, over `ways` × `ways` ranks.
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
  /** Only `tokens`, which here cuts between sequences, and `outputs`, which cuts between heads. */
  attention: Partition;
  attentionOutput: Partition;
  /** Of the dense block, or of every expert. */
  gateUp: Partition;
  down: Partition;
}

export interface LayerPlan {
  /** Keep only the layer's input, and run it again for the backward pass. */
  recompute: boolean;
  /** Megatron's unless given. */
  partitions?: LayerPartitions;
}

export interface StagePlan {
  /** The decoder layers that follow those of the stage before. There may be none. */
  layers: LayerPlan[];
  /** Replicas, which take micro-batches in turn. */
  dataDegree: number;
  /** Ranks in each replica. */
  tensorDegree: number;
}

/** The first stage also holds the embedding, and the last the head. Ranks count by stage, then replica, then slice. */
export interface TrainingPlan {
  stages: StagePlan[];
}

export function worldSizeOf({ stages }: TrainingPlan): number {
  return sumOf(stages, ({ dataDegree, tensorDegree }) => dataDegree * tensorDegree);
}

export function ranksOfSplit({ by, ways }: Split): number {
  return by === "ring" ? ways * ways : ways;
}

export function megatronPartitions(ways: number): LayerPartitions {
  const columns: Partition = [{ by: "outputs", ways }];
  const rows: Partition = [{ by: "inputs", ways }];
  return { qkv: columns, attention: columns, attentionOutput: rows, gateUp: columns, down: rows };
}

/** One stage of all layers. */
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
  const covered = partition.reduce((product, split) => product * ranksOfSplit(split), 1);
  if (covered !== tensorDegree) return `covers ${covered} ranks, and the tensor degree is ${tensorDegree}`;
  if (partition.filter(({ by }) => by === "ring").length > 1) return "has more than one ring";
  if (operator === "attention" && partition.some(({ by }) => by === "ring" || by === "inputs")) {
    return "may cut only tokens and outputs";
  }
  return undefined;
}
