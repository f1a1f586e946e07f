import type { PointToPoint } from "../../collective/types.js";
import type { TensorSpec } from "../../model/catalogue.js";
import { lengthOf, type Span } from "../../parallel/placement.js";
import { at, sumOf } from "../../support/collections.js";
import type { TrainingKernels } from "../../tensor/backward.js";
import { type Rows, sliceRows } from "../../tensor/index.js";
import type { Lender } from "../buffers.js";
import { type Cut, type Cuts, type Dimension, type Moment, type Phase, start } from "./cuts.js";
import type { Parameter } from "./parameter.js";
import { overlap } from "./tiles.js";

/** Rows that go through one expert's weights. An operator with no experts has one run, of expert 0. */
export interface Run {
  expert: number;
  rows: Span;
}

export interface ProductContext {
  slices: PointToPoint;
  kernels: TrainingKernels;
  weights: Lender;
  gradients: Lender;
}

type Operand = "input" | "weight" | "output";
const dimensionsOf: Record<Operand, Dimension[]> = {
  input: ["tokens", "inputs"],
  weight: ["outputs", "inputs"],
  output: ["tokens", "outputs"],
};

/**
 * One rank's part of O = I · Wᵀ and of its two gradients. Under a ring each phase takes several steps, and the blocks of
 * the next step arrive in a second buffer while this one's are multiplied. Without a ring nothing travels.
 */
export class Product {
  /** The moment whose block of W the parameter holds. */
  private weightAt = start;
  private readonly ring: number[];

  /** `parts` are the tensors of one expert, whose outputs lie side by side in O. */
  constructor(
    private readonly context: ProductContext,
    private readonly cuts: Cuts,
    private readonly parameter: Parameter,
    private readonly parts: readonly TensorSpec[],
    private readonly experts: number,
  ) {
    this.ring = cuts.peersOf(context.slices.rank, "ring");
  }

  /** Uses up `input`, which `scope` lent. Returns this rank's block of O, and the block of I that `backward` needs. */
  async forward(input: Rows, runs: readonly Run[], scope: Lender): Promise<{ output: Rows; stash: Rows }> {
    await this.turnWeight(start);
    const output = scope.take(...this.sizeAt("output", start, runs));
    let block = input;
    for (const [now, next] of this.stepsOf("forward")) {
      const [x, weight] = [block, this.parameter.values];
      const arriving = next && Promise.all([this.shift("input", x, now, next, runs, scope), this.turnWeight(next)]);
      for (const { rows, expert } of this.runsAt(now, runs)) {
        const sum = sliceRows(output, ...rows);
        this.context.kernels.matmul(sliceRows(x, ...rows), this.expertOf(weight, expert), sum, now.step > 0);
      }
      if (arriving) [block] = await arriving;
    }
    return { output, stash: block };
  }

  /** Uses up `stash` and `dOutput`. `dInput` is the block that the stash was, and `dWeight` that of the parameter. */
  async backward(
    stash: Rows,
    dOutput: Rows,
    runs: readonly Run[],
    scope: Lender,
  ): Promise<{ dInput: Rows; dWeight: Rows }> {
    const first: Moment = { phase: "backward", step: 0 };
    // This moves nothing straight after a forward pass. In a pipeline, another backward pass may have come between.
    await this.turnWeight(first);
    const dInput = scope.zeros(...this.sizeAt("input", first, runs));
    let block = dOutput;
    for (const [now, next] of this.stepsOf("backward")) {
      const [d, weight] = [block, this.parameter.values];
      const arriving = Promise.all([
        this.shift("output", d, now, next ?? now, runs, scope),
        this.turnWeight(next ?? start),
      ]);
      for (const { rows, expert } of this.runsAt(now, runs)) {
        const sum = sliceRows(dInput, ...rows);
        this.context.kernels.addProduct(sliceRows(d, ...rows), false, this.expertOf(weight, expert), sum);
      }
      [block] = await arriving;
    }
    return { dInput, dWeight: await this.gradient(stash, block, runs, scope) };
  }

  private async gradient(stash: Rows, dOutput: Rows, runs: readonly Run[], scope: Lender): Promise<Rows> {
    const { kernels, gradients } = this.context;
    const first: Moment = { phase: "gradient", step: 0 };
    let [x, d] = [stash, dOutput];
    let dWeight = gradients.zeros(...this.sizeAt("weight", first, runs));
    for (const [now, next] of this.stepsOf("gradient")) {
      const arriving =
        next &&
        Promise.all([this.shift("input", x, now, next, runs, scope), this.shift("output", d, now, next, runs, scope)]);
      // The sum of the earlier steps goes to its owner while the owner computes the last term.
      const earlier = !next && now.step > 0 ? this.shift("weight", dWeight, first, now, runs, gradients) : undefined;
      if (earlier) dWeight = gradients.zeros(...this.sizeAt("weight", now, runs));
      for (const { rows, expert } of this.runsAt(now, runs)) {
        kernels.addProduct(sliceRows(d, ...rows), true, sliceRows(x, ...rows), this.expertOf(dWeight, expert));
      }
      if (arriving) [x, d] = await arriving;
      const term = await earlier;
      if (!term) continue;
      kernels.add(term, dWeight);
      gradients.release(term);
    }
    return dWeight;
  }

  private async turnWeight(to: Moment): Promise<void> {
    const { parameter, weightAt } = this;
    this.weightAt = to;
    parameter.values = await this.shift("weight", parameter.values, weightAt, to, [], this.context.weights);
  }

  /** Swaps the block of one moment for that of another. The paper's Table 1 follows from the two cuts. */
  private async shift(
    operand: Operand,
    block: Rows,
    from: Moment,
    to: Moment,
    runs: readonly Run[],
    lender: Lender,
  ): Promise<Rows> {
    const { slices } = this.context;
    const passes = (sender: number, receiver: number): boolean => {
      const [held, wanted] = [this.cuts.of(sender, from), this.cuts.of(receiver, to)];
      return dimensionsOf[operand].every((dimension) => held[dimension] === wanted[dimension]);
    };
    if (passes(slices.rank, slices.rank)) return block;
    const sender = at(
      this.ring.filter((peer) => passes(peer, slices.rank)),
      0,
    );
    const receiver = at(
      this.ring.filter((peer) => passes(slices.rank, peer)),
      0,
    );
    const next = lender.take(...this.sizeAt(operand, to, runs));
    await Promise.all([slices.receive(sender, next.data), slices.send(receiver, block.data)]);
    lender.release(block);
    return next;
  }

  private stepsOf(phase: Phase): [now: Moment, next?: Moment][] {
    const moments = Array.from({ length: this.cuts.steps }, (_, step): Moment => ({ phase, step }));
    return moments.map((now, step) => [now, moments[step + 1]]);
  }

  private cutAt(moment: Moment): Cut {
    return this.cuts.of(this.context.slices.rank, moment);
  }

  private sizeAt(operand: Operand, moment: Moment, runs: readonly Run[]): [rows: number, cols: number] {
    const cut = this.cutAt(moment);
    const length = (dimension: Dimension, size: number): number => lengthOf(this.cuts.span(dimension, size, cut));
    const [tokens, inputs] = [length("tokens", rowsIn(runs)), length("inputs", at(this.parts, 0).columns)];
    const outputs = sumOf(this.parts, ({ rows }) => length("outputs", rows));
    if (operand === "weight") return [this.experts * outputs, inputs];
    return [tokens, operand === "input" ? inputs : outputs];
  }

  /** The runs within this rank's rows, counted from the first of those. */
  private runsAt(moment: Moment, runs: readonly Run[]): Run[] {
    const mine = this.cuts.span("tokens", rowsIn(runs), this.cutAt(moment));
    return runs.flatMap(({ expert, rows }): Run[] => {
      const [first, end] = overlap(rows, mine);
      return first < end ? [{ expert, rows: [first - mine[0], end - mine[0]] }] : [];
    });
  }

  private expertOf(block: Rows, expert: number): Rows {
    const height = block.rows / this.experts;
    return sliceRows(block, expert * height, (expert + 1) * height);
  }
}

export function rowsIn(runs: readonly Run[]): number {
  return runs.at(-1)?.rows[1] ?? 0;
}

export function oneRun(rows: number): Run[] {
  return [{ expert: 0, rows: [0, rows] }];
}
