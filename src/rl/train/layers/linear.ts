import { lengthOf, type Span } from "../../../distributed/reshard/placement.js";
import { shapeOfBox, type Tiling } from "../../../distributed/tiles.js";
import { type Rows, sliceColumns } from "../../../kernels/index.js";
import { addBias } from "../../../model/layers/ops.js";
import type { TensorSpec } from "../../../model/tensor-specs.js";
import { at } from "../../../support/collections.js";
import type { Parameter } from "../parameter.js";
import type { Partition } from "../plan.js";
import type { LayerContext, LayerPass } from "./context.js";
import {
  type ExpertRows,
  firstStep,
  PartitionedMatmul,
  PartitionIndexer,
  type TimeStep,
  totalRows,
} from "./partitioned-matmul.js";

interface LinearOutput {
  /** There is one output for each part. The caller may change them. */
  outputs: Rows[];
  /** Passes the parameters' gradients to `onGradient`, and returns the input's gradient, in the input's tiling. */
  backward(dOutputs: Rows[]): Promise<Rows>;
}

/**
 * A linear layer under any partition, of which Megatron's column- and row-parallel linears are two. It fuses parts that
 * share an input, such as Q, K and V, and redistributes its input and outputs from and to any tiling.
 */
export class ParallelLinear {
  readonly parameter: Parameter;
  private readonly indexer: PartitionIndexer;
  private readonly parts: TensorSpec[];
  /** Each part's bias, if it has one. It is added after the partial sums are, so it is the same under any partition. */
  private readonly biases: (Parameter | undefined)[];
  private readonly matmul: PartitionedMatmul;

  /** `tensors` is indexed [expert][part]. `tied` is an existing parameter with the same slices, to share. */
  constructor(
    private readonly context: LayerContext,
    partition: Partition,
    tensors: TensorSpec[][],
    tied?: Parameter,
  ) {
    const indexer = new PartitionIndexer(partition);
    const { rank } = context.tpGroup;
    const own = indexer.of(rank);
    const slices = tensors.flat().map(({ name, rows, columns }) => ({
      tensor: name,
      box: { rows: indexer.span("outputs", rows, own), cols: indexer.span("inputs", columns, own) },
    }));
    this.indexer = indexer;
    this.parts = at(tensors, 0);
    this.parameter = tied ?? context.newParameter(slices, indexer.peersOf(rank, "tokens"));
    this.biases = this.parts.map((part) => context.biasOf(part));
    this.matmul = new PartitionedMatmul(context, indexer, this.parameter, this.parts, tensors.length);
  }

  /** How a part's output, or its partial sums, are laid out after the matmul. */
  outputTiling(part: number, rows: number): Tiling {
    return this.tiling(rows, "outputs", at(this.parts, part).rows, firstStep);
  }

  /** `x` must not change until the backward pass. */
  async forward(x: Rows, from: Tiling, to: Tiling[], groups: ExpertRows[], pass: LayerPass): Promise<LinearOutput> {
    const { scope, onGradient } = pass;
    const { kernels, tpGroup, tiles } = this.context;
    const rows = totalRows(groups);
    const inputTiling = (time: TimeStep): Tiling => this.tiling(rows, "inputs", at(this.parts, 0).columns, time);
    const redistribute = async (tile: Rows, source: Tiling, target: Tiling): Promise<Rows> => {
      if (tpGroup.size === 1) return tile;
      return tiles.redistribute(tile, source, target, scope.zeros(...shapeOfBox(at(target, tpGroup.rank))));
    };
    const columnsOf = (part: number): Span => at(at(to, part), tpGroup.rank).cols;

    const input = await redistribute(x, from, inputTiling(firstStep));
    const { output, savedInput } = await this.matmul.forward(input, groups, scope);
    const outputs: Rows[] = [];
    for (const [part, tile] of this.partsOf(output).entries()) {
      outputs.push(await redistribute(tile, this.outputTiling(part, rows), at(to, part)));
      const bias = this.biases[part];
      if (bias) addBias(kernels, bias.values, at(outputs, part), columnsOf(part)[0]);
    }
    if (tpGroup.size > 1) scope.release(output);

    const backward = async (dOutputs: Rows[]): Promise<Rows> => {
      const dOutput = scope.zeros(output.rows, output.cols);
      for (const [part, tile] of this.partsOf(dOutput).entries()) {
        await tiles.redistribute(at(dOutputs, part), at(to, part), this.outputTiling(part, rows), tile);
        const bias = this.biases[part];
        if (bias) await onGradient(bias, this.biasGradient(bias, at(dOutputs, part), columnsOf(part)));
      }
      const { dInput, dWeight } = await this.matmul.backward(savedInput, dOutput, groups, scope);
      await onGradient(this.parameter, dWeight);
      return redistribute(dInput, inputTiling({ phase: "backward", step: 0 }), from);
    };
    return { outputs, backward };
  }

  /** This rank's term of a bias's gradient: the sum of the rows of its tile, which has the output's columns `cols`. */
  private biasGradient(bias: Parameter, dOutput: Rows, cols: Span): Rows {
    const gradient = this.context.zeroGradient(bias);
    this.context.kernels.scatterAdd(dOutput, new Int32Array(dOutput.rows), sliceColumns(gradient, ...cols));
    return gradient;
  }

  private partsOf(output: Rows): Rows[] {
    const own = this.indexer.of(this.context.tpGroup.rank);
    let end = 0;
    return this.parts.map(({ rows }) => {
      const first = end;
      end += lengthOf(this.indexer.span("outputs", rows, own));
      return sliceColumns(output, first, end);
    });
  }

  private tiling(rows: number, across: "inputs" | "outputs", cols: number, time: TimeStep): Tiling {
    return this.indexer.ranks.map((rank) => {
      const index = this.indexer.of(rank, time);
      return { rows: this.indexer.span("tokens", rows, index), cols: this.indexer.span(across, cols, index) };
    });
  }
}
