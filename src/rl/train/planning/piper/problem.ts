/** One way to run a layer at one tensor degree: Piper's TMPC. Sizes are per device, and work is per micro-batch. */
export interface LayerOption {
  name: string;
  /** Forward and backward. */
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
  /** By tensor degree. */
  options: ReadonlyMap<number, LayerOption[]>;
  /** Neighbours by index, with the bytes that cross each edge. */
  predecessors: ReadonlyMap<number, number>;
  successors: ReadonlyMap<number, number>;
}

export interface PiperLimits {
  devices: number;
  memoryBytes: number;
  /** In a batch. Each stage's data degree divides it, and their sum is at most this. */
  microBatches: number;
  bytesPerSecond: number;
}

export interface PiperStage {
  /** By index, each with its chosen option. */
  layers: { index: number; option: LayerOption }[];
  dataDegree: number;
  tensorDegree: number;
  /** Per micro-batch, once the pipeline is full. */
  seconds: number;
  memoryBytes: number;
}

export interface PiperPipeline {
  /** The slowest stage's. */
  seconds: number;
  stages: PiperStage[];
}
