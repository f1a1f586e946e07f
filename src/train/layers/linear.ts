import type { TensorSpec } from "../../model/catalogue.js";
import { lengthOf } from "../../parallel/placement.js";
import { at } from "../../support/collections.js";
import { type Rows, sliceColumns } from "../../tensor/index.js";
import type { Partition } from "../plan.js";
import { Cuts, type Moment, start } from "../sharding/cuts.js";
import type { Parameter } from "../sharding/parameter.js";
import { Product, type Run, rowsIn } from "../sharding/product.js";
import { sizeOf, type Tiling } from "../sharding/tiles.js";
import type { LayerContext, Pass } from "./context.js";

export interface Projected {
  /** One for each part. The caller may change them. */
  outputs: Rows[];
  /** Emits the gradient of the weights, and returns that of the input, in the input's tiling. */
  backward(dOutputs: Rows[]): Promise<Rows>;
}

/** Linear maps that share an input, such as Q, K and V, under one partition. It takes and gives any tilings. */
export class Linear {
  readonly parameter: Parameter;
  private readonly cuts: Cuts;
  private readonly parts: TensorSpec[];
  private readonly product: Product;

  /** `tensors` is [expert][part]. `tied` is a parameter of the same slices, to use instead of a new one. */
  constructor(
    private readonly context: LayerContext,
    partition: Partition,
    tensors: TensorSpec[][],
    tied?: Parameter,
  ) {
    const cuts = new Cuts(partition);
    const { rank } = context.slices;
    const home = cuts.of(rank);
    const slices = tensors.flat().map(({ name, rows, columns }) => ({
      tensor: name,
      box: { rows: cuts.span("outputs", rows, home), cols: cuts.span("inputs", columns, home) },
    }));
    this.cuts = cuts;
    this.parts = at(tensors, 0);
    this.parameter = tied ?? context.parameter(slices, cuts.peersOf(rank, "tokens"));
    this.product = new Product(context, cuts, this.parameter, this.parts, tensors.length);
  }

  /** Where a part's output, or the terms of its sum, come to lie. */
  outputTiling(part: number, rows: number): Tiling {
    return this.tiling(rows, "outputs", at(this.parts, part).rows, start);
  }

  /** `x` must stay as it is until the backward pass. */
  async forward(x: Rows, from: Tiling, to: Tiling[], runs: Run[], { scope, emit }: Pass): Promise<Projected> {
    const { slices, tiles } = this.context;
    const rows = rowsIn(runs);
    const inputTiling = (moment: Moment): Tiling => this.tiling(rows, "inputs", at(this.parts, 0).columns, moment);
    const move = async (tile: Rows, source: Tiling, target: Tiling): Promise<Rows> =>
      slices.size === 1 ? tile : tiles.move(tile, source, target, scope.zeros(...sizeOf(at(target, slices.rank))));

    const { output, stash } = await this.product.forward(await move(x, from, inputTiling(start)), runs, scope);
    const outputs: Rows[] = [];
    for (const [part, tile] of this.partsOf(output).entries()) {
      outputs.push(await move(tile, this.outputTiling(part, rows), at(to, part)));
    }
    if (slices.size > 1) scope.release(output);

    const backward = async (dOutputs: Rows[]): Promise<Rows> => {
      const dOutput = scope.zeros(output.rows, output.cols);
      for (const [part, tile] of this.partsOf(dOutput).entries()) {
        await tiles.move(at(dOutputs, part), at(to, part), this.outputTiling(part, rows), tile);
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

  private tiling(rows: number, across: "inputs" | "outputs", cols: number, moment: Moment): Tiling {
    return this.cuts.ranks.map((rank) => {
      const cut = this.cuts.of(rank, moment);
      return { rows: this.cuts.span("tokens", rows, cut), cols: this.cuts.span(across, cols, cut) };
    });
  }
}
