/**
 * One way to run a layer at one tensor degree, which Piper calls a tensor model parallelism configuration (TMPC). Sizes
 * are per device, and times are per micro-batch.
 */
export interface LayerOption {
  name: string;
  /** The time of the forward and the backward pass together. */
  seconds: number;
  /** What data-parallel replicas synchronise. */
  parameterBytes: number;
  /** Memory for each micro-batch in flight. */
  stashBytes: number;
  fixedBytes: number;
  /** Memory that a stage's replicas divide among them. */
  shardedBytes: number;
  /** Extra traffic when the edge to or from that neighbour, by index, crosses stages. */
  syncBytes: ReadonlyMap<number, number>;
}

export interface PiperLayer {
  /** The layer's options, by tensor degree. */
  options: ReadonlyMap<number, LayerOption[]>;
  /** Neighbours by index, with the bytes that cross each edge. */
  predecessors: ReadonlyMap<number, number>;
  successors: ReadonlyMap<number, number>;
}

export interface PiperLimits {
  devices: number;
  memoryBytes: number;
  /** The micro-batches in a batch. Each stage's data degree divides this, and their sum is at most this. */
  microBatches: number;
  bytesPerSecond: number;
}

export interface PiperStage {
  /** The stage's layers, each with its chosen option. */
  layers: { index: number; option: LayerOption }[];
  dataDegree: number;
  tensorDegree: number;
  /** The time per micro-batch, once the pipeline is full. */
  seconds: number;
  memoryBytes: number;
}

export interface PiperPipeline {
  /** The time per micro-batch of the slowest stage. */
  seconds: number;
  stages: PiperStage[];
}
