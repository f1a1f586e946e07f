import type { ProcessGroup } from "../../../distributed/collective/process-group.js";
import { lengthOf } from "../../../distributed/reshard/placement.js";
import { Redistributor, type Tiling, tileByRows } from "../../../distributed/tiles.js";
import type { Rows } from "../../../kernels/index.js";
import type { TrainingKernels } from "../../../kernels/load.js";
import type { ModelConfig } from "../../../model/config.js";
import type { Checkpoint } from "../../../model/loader/checkpoint.js";
import { type TensorRole, type TensorSpec, tensorName } from "../../../model/tensor-specs.js";
import { at, range, sumOf } from "../../../support/collections.js";
import { BufferPool, type BufferScope } from "../buffer-pool.js";
import type { MicroBatch } from "../micro-batch.js";
import type { Parameter, ParameterSlice } from "../parameter.js";

/** Receives a parameter's gradient, and must release it to the `gradients` pool. */
export type GradientSink = (parameter: Parameter, gradient: Rows) => Promise<void>;

/** One micro-batch on its way through one layer. */
export interface LayerPass {
  batch: MicroBatch;
  /** Holds the saved activations until the layer's backward pass has ended. */
  scope: BufferScope;
  onGradient: GradientSink;
}

/**
 * There is no autograd: each forward pass returns a closure like this, which turns the gradient of its output into that
 * of its input, in place.
 */
export type BackwardFn = (dHidden: Rows) => Promise<void>;

/** Attention or an MLP. Its `backward` maps the output's gradient, which it leaves unchanged, to the input's. */
export type ResidualBranch = (x: Rows, pass: LayerPass) => Promise<{ out: Rows; backward(dOut: Rows): Promise<Rows> }>;

/** The parameters, buffer pools and tensor-parallel group that all layers of one rank share. */
export class LayerContext {
  readonly config: ModelConfig;
  readonly parameters: Parameter[] = [];
  readonly weights = new BufferPool();
  readonly gradients = new BufferPool();
  readonly activations = new BufferPool();
  readonly tiles: Redistributor;

  constructor(
    private readonly model: Pick<Checkpoint, "config" | "tensor" | "tensors">,
    readonly kernels: TrainingKernels,
    readonly tpGroup: ProcessGroup,
  ) {
    this.config = model.config;
    this.tiles = new Redistributor(tpGroup, kernels, this.activations);
  }

  tensor(role: TensorRole, layer?: number, expert?: number): TensorSpec {
    return this.model.tensor(tensorName(role, layer, expert));
  }

  /** Registers a parameter. Its values are loaded later, together with all the others. */
  newParameter(slices: ParameterSlice[], replicatedOn: number[]): Parameter {
    const rows = sumOf(slices, ({ box }) => lengthOf(box.rows));
    const values = this.weights.allocate(rows, lengthOf(at(slices, 0).box.cols));
    const parameter = { slices, replicatedOn, values };
    this.parameters.push(parameter);
    return parameter;
  }

  /** A small tensor that every rank holds whole. */
  replicatedParameter(role: TensorRole, layer?: number): Parameter {
    const { name, rows, columns } = this.tensor(role, layer);
    const whole: ParameterSlice = { tensor: name, box: { rows: [0, rows], cols: [0, columns] } };
    return this.newParameter([whole], range(this.tpGroup.size));
  }

  /** The bias that goes with a weight, if the model has one. */
  biasOf({ role, layer }: TensorSpec): Parameter | undefined {
    const bias = this.model.tensors.find((tensor) => tensor.layer === layer && tensor.role === `${role}Bias`);
    return bias && this.replicatedParameter(bias.role, layer);
  }

  zeroGradient({ values }: Parameter): Rows {
    return this.gradients.zeros(values.rows, values.cols);
  }

  /** The residual stream is split by tokens, as in Megatron's sequence parallelism. */
  residualTiling({ ids }: MicroBatch, ways: number = this.tpGroup.size): Tiling {
    return tileByRows(ids.length, this.config.hiddenSize, ways);
  }
}
