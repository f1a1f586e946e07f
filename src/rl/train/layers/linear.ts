import { lengthOf } from "../../../distributed/reshard/placement.js";
import { shapeOfBox, type Tiling } from "../../../distributed/tiles.js";
import { type Rows, sliceColumns } from "../../../kernels/index.js";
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

export interface LinearOutput {
  /** One for each part. The caller may change them. */
  outputs: Rows[];
  /** Emits the gradient of the weights, and returns that of the input, in the input's tiling. */
  backward(dOutputs: Rows[]): Promise<Rows>;
}

/** Linear maps that share an input, such as Q, K and V, under one partition. It takes and gives any tilings. */
export class ParallelLinear {
  readonly parameter: Parameter;
  private readonly cuts: PartitionIndexer;
  private readonly parts: TensorSpec[];
  private readonly product: PartitionedMatmul;

  /** `tensors` is [expert][part]. `tied` is a parameter of the same slices, to use instead of a new one. */
  constructor(
    private readonly context: LayerContext,
    partition: Partition,
    tensors: TensorSpec[][],
    tied?: Parameter,
  ) {
    const cuts = new PartitionIndexer(partition);
    const { rank } = context.slices;
    const home = cuts.of(rank);
    const slices = tensors.flat().map(({ name, rows, columns }) => ({
      tensor: name,
      box: { rows: cuts.span("outputs", rows, home), cols: cuts.span("inputs", columns, home) },
    }));
    this.cuts = cuts;
    this.parts = at(tensors, 0);
    this.parameter = tied ?? context.parameter(slices, cuts.peersOf(rank, "tokens"));
    this.product = new PartitionedMatmul(context, cuts, this.parameter, this.parts, tensors.length);
  }

  /** Where a part's output, or the terms of its sum, come to lie. */
  outputTiling(part: number, rows: number): Tiling {
    return this.tiling(rows, "outputs", at(this.parts, part).rows, firstStep);
  }

  /** `x` must stay as it is until the backward pass. */
  async forward(
    x: Rows,
    from: Tiling,
    to: Tiling[],
    runs: ExpertRows[],
    { scope, emit }: LayerPass,
  ): Promise<LinearOutput> {
    const { slices, tiles } = this.context;
    const rows = totalRows(runs);
    const inputTiling = (moment: TimeStep): Tiling => this.tiling(rows, "inputs", at(this.parts, 0).columns, moment);
    const move = async (tile: Rows, source: Tiling, target: Tiling): Promise<Rows> =>
      slices.size === 1
        ? tile
        : tiles.redistribute(tile, source, target, scope.zeros(...shapeOfBox(at(target, slices.rank))));

    const { output, stash } = await this.product.forward(await move(x, from, inputTiling(firstStep)), runs, scope);
    const outputs: Rows[] = [];
    for (const [part, tile] of this.partsOf(output).entries()) {
      outputs.push(await move(tile, this.outputTiling(part, rows), at(to, part)));
    }
    if (slices.size > 1) scope.release(output);

    const backward = async (dOutputs: Rows[]): Promise<Rows> => {
      const dOutput = scope.zeros(output.rows, output.cols);
      for (const [part, tile] of this.partsOf(dOutput).entries()) {
        await tiles.redistribute(at(dOutputs, part), at(to, part), this.outputTiling(part, rows), tile);
      }
      const { dInput, dWeight } = await this.product.backward(stash, dOutput, runs, scope);
      await emit(this.parameter, dWeight);
      return move(dInput, inputTiling({ phase: "backward", step: 0 }), from);
    };
    return { outputs, backward };
  }

  private partsOf(output: Rows): Rows[] {
    const home = this.cuts.of(this.context.slices.rank);
    let end = 0;
    return this.parts.map(({ rows }) => {
      const first = end;
      end += lengthOf(this.cuts.span("outputs", rows, home));
      return sliceColumns(output, first, end);
    });
  }

  private tiling(rows: number, across: "inputs" | "outputs", cols: number, moment: TimeStep): Tiling {
    return this.cuts.ranks.map((rank) => {
      const cut = this.cuts.of(rank, moment);
      return { rows: this.cuts.span("tokens", rows, cut), cols: this.cuts.span(across, cols, cut) };
    });
  }
}
