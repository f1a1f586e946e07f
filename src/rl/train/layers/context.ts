import type { ProcessGroup } from "../../../distributed/collective/types.js";
import { lengthOf } from "../../../distributed/reshard/placement.js";
import { Redistributor, type Tiling, tileByRows } from "../../../distributed/tiles.js";
import type { Rows } from "../../../kernels/index.js";
import type { TrainingKernels } from "../../../kernels/load.js";
import type { ModelConfig } from "../../../model/config.js";
import type { Checkpoint } from "../../../model/loader/checkpoint.js";
import { type TensorRole, type TensorSpec, tensorName } from "../../../model/tensor-specs.js";
import { at, range } from "../../../support/collections.js";
import { BufferPool, type BufferScope } from "../buffer-pool.js";
import type { MicroBatch } from "../micro-batch.js";
import { heightOf, type Parameter, type ParameterSlice } from "../parameter.js";

/** Takes over a parameter's gradient, which `gradients` lent. */
export type GradientSink = (parameter: Parameter, gradient: Rows) => Promise<void>;

/** One micro-batch on its way through one layer. */
export interface LayerPass {
  batch: MicroBatch;
  /** Lasts until the layer's backward pass has ended. */
  scope: BufferScope;
  emit: GradientSink;
}

/** Turns the gradient of the residual stream after a block into that before it, in place. */
export type BackwardFn = (dHidden: Rows) => Promise<void>;

/** Half of a layer: hidden += block(norm(hidden)), on this rank's rows of the residual stream. */
export type Sublayer = (hidden: Rows, pass: LayerPass) => Promise<BackwardFn>;

/** What the operators of one rank share. */
export class LayerContext {
  readonly config: ModelConfig;
  readonly parameters: Parameter[] = [];
  readonly weights = new BufferPool();
  readonly gradients = new BufferPool();
  readonly activations = new BufferPool();
  readonly tiles: Redistributor;

  constructor(
    private readonly model: Pick<Checkpoint, "config" | "tensor">,
    readonly kernels: TrainingKernels,
    /** The ranks of this replica. */
    readonly slices: ProcessGroup,
  ) {
    this.config = model.config;
    this.tiles = new Redistributor(slices, kernels, this.activations);
  }

  tensor(role: TensorRole, layer?: number, expert?: number): TensorSpec {
    return this.model.tensor(tensorName(role, layer, expert));
  }

  /** Its values are read later, with all the others. */
  parameter(slices: ParameterSlice[], sharers: number[]): Parameter {
    const parameter = {
      slices,
      sharers,
      values: this.weights.allocate(heightOf(slices), lengthOf(at(slices, 0).box.cols)),
    };
    this.parameters.push(parameter);
    return parameter;
  }

  /** A small tensor that every rank holds whole. */
  whole(role: TensorRole, layer?: number): Parameter {
    const { name, rows, columns } = this.tensor(role, layer);
    return this.parameter([{ tensor: name, box: { rows: [0, rows], cols: [0, columns] } }], range(this.slices.size));
  }

  zeroGradient({ values }: Parameter): Rows {
    return this.gradients.zeros(values.rows, values.cols);
  }

  /** The residual stream is cut by tokens. */
  residual({ ids }: MicroBatch, ways: number = this.slices.size): Tiling {
    return tileByRows(ids.length, this.config.hiddenSize, ways);
  }
}
