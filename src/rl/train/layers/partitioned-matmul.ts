import type { PointToPoint } from "../../../distributed/collective/types.js";
import { evenPart, lengthOf, type Span } from "../../../distributed/reshard/placement.js";
import { intersectSpans } from "../../../distributed/tiles.js";
import { type Rows, sliceRows } from "../../../kernels/index.js";
import type { TrainingKernels } from "../../../kernels/load.js";
import type { TensorSpec } from "../../../model/tensor-specs.js";
import { at, range, sumOf } from "../../../support/collections.js";
import type { BufferAllocator } from "../buffer-pool.js";
import type { Parameter } from "../parameter.js";
import { type Partition, ranksOfSplit } from "../plan.js";

export type MatmulPhase = "forward" | "backward" | "gradient";
export type MatmulDimension = "tokens" | "inputs" | "outputs";

/** PrimePar's dimension slice indexes: which slice of M, N and K a rank works on. */
export type SliceIndex = Record<MatmulDimension, number>;

export interface TimeStep {
  phase: MatmulPhase;
  step: number;
}

export const firstStep: TimeStep = { phase: "forward", step: 0 };

/** Equations 4 to 6 of the PrimePar paper, for the rank in row r and column c, before they are taken modulo `side`. */
function ringSliceIndex(r: number, c: number, side: number, { phase, step: t }: TimeStep): SliceIndex {
  if (phase === "forward") return { tokens: r, inputs: r + c + t, outputs: c };
  if (phase === "backward") return { tokens: r, inputs: r + c - 1, outputs: c + t };
  const last = t === side - 1 ? 1 : 0;
  return { tokens: r + t, inputs: r + c - 1 + last, outputs: c - 1 + last };
}

/** The even bits of a number, packed. A ring's ranks interleave the bits of their row and their column. */
function evenBits(bits: number): number {
  return bits === 0 ? 0 : (bits & 1) | (evenBits(bits >> 2) << 1);
}

/** Algorithm 1 of the PrimePar paper: what each rank works on under a partition, at each moment. */
export class PartitionIndexer {
  readonly ranks: number[];
  /** Steps in each phase: the side of the ring, or 1. */
  readonly steps: number;
  readonly counts: SliceIndex = { tokens: 1, inputs: 1, outputs: 1 };
  private readonly known: Record<MatmulPhase, SliceIndex[][]> = { forward: [], backward: [], gradient: [] };

  constructor(private readonly partition: Partition) {
    this.ranks = range(partition.reduce((product, split) => product * ranksOfSplit(split), 1));
    this.steps = partition.find(({ by }) => by === "ring")?.ways ?? 1;
    for (const { by, ways } of partition) {
      for (const dimension of by === "ring" ? dimensions : [by]) this.counts[dimension] *= ways;
    }
  }

  of(rank: number, moment: TimeStep = firstStep): SliceIndex {
    this.known[moment.phase][moment.step] ??= this.ranks.map((one) => this.derive(one, moment));
    return at(at(this.known[moment.phase], moment.step), rank);
  }

  private derive(rank: number, moment: TimeStep): SliceIndex {
    const cut = { tokens: 0, inputs: 0, outputs: 0 };
    for (const [{ by, ways }, digit] of this.digitsOf(rank)) {
      if (by !== "ring") {
        cut[by] = cut[by] * ways + digit;
        continue;
      }
      const turned = ringSliceIndex(evenBits(digit >> 1), evenBits(digit), ways, moment);
      for (const dimension of dimensions) cut[dimension] = cut[dimension] * ways + ((turned[dimension] + ways) % ways);
    }
    return cut;
  }

  span(dimension: MatmulDimension, size: number, cut: SliceIndex): Span {
    return evenPart(size, this.counts[dimension], cut[dimension]);
  }

  /** The ranks that differ from this one only in splits of the given kind, itself included. */
  peersOf(rank: number, kind: "ring" | "tokens"): number[] {
    const rest = (one: number): string =>
      this.digitsOf(one)
        .map(([{ by }, digit]) => (by === kind ? 0 : digit))
        .join();
    return this.ranks.filter((other) => rest(other) === rest(rank));
  }

  private digitsOf(rank: number): [Partition[number], number][] {
    let place = this.ranks.length;
    return this.partition.map((split) => {
      place /= ranksOfSplit(split);
      return [split, Math.floor(rank / place) % ranksOfSplit(split)];
    });
  }
}

const dimensions: MatmulDimension[] = ["tokens", "inputs", "outputs"];

/** Rows that go through one expert's weights. An operator with no experts has one run, of expert 0. */
export interface ExpertRows {
  expert: number;
  rows: Span;
}

export interface MatmulContext {
  slices: PointToPoint;
  kernels: TrainingKernels;
  weights: BufferAllocator;
  gradients: BufferAllocator;
}

type Operand = "input" | "weight" | "output";
const dimensionsOf: Record<Operand, MatmulDimension[]> = {
  input: ["tokens", "inputs"],
  weight: ["outputs", "inputs"],
  output: ["tokens", "outputs"],
};

/**
 * One rank's part of O = I · Wᵀ and of its two gradients. Under a ring each phase takes several steps, and the blocks of
 * the next step arrive in a second buffer while this one's are multiplied. Without a ring nothing travels.
 */
export class PartitionedMatmul {
  /** The moment whose block of W the parameter holds. */
  private weightAt = firstStep;
  private readonly ring: number[];

  /** `parts` are the tensors of one expert, whose outputs lie side by side in O. */
  constructor(
    private readonly context: MatmulContext,
    private readonly cuts: PartitionIndexer,
    private readonly parameter: Parameter,
    private readonly parts: readonly TensorSpec[],
    private readonly experts: number,
  ) {
    this.ring = cuts.peersOf(context.slices.rank, "ring");
  }

  /** Uses up `input`, which `scope` lent. Returns this rank's block of O, and the block of I that `backward` needs. */
  async forward(
    input: Rows,
    runs: readonly ExpertRows[],
    scope: BufferAllocator,
  ): Promise<{ output: Rows; stash: Rows }> {
    await this.turnWeight(firstStep);
    const output = scope.allocate(...this.sizeAt("output", firstStep, runs));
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
    runs: readonly ExpertRows[],
    scope: BufferAllocator,
  ): Promise<{ dInput: Rows; dWeight: Rows }> {
    const first: TimeStep = { phase: "backward", step: 0 };
    // This moves nothing straight after a forward pass. In a pipeline, another backward pass may have come between.
    await this.turnWeight(first);
    const dInput = scope.zeros(...this.sizeAt("input", first, runs));
    let block = dOutput;
    for (const [now, next] of this.stepsOf("backward")) {
      const [d, weight] = [block, this.parameter.values];
      const arriving = Promise.all([
        this.shift("output", d, now, next ?? now, runs, scope),
        this.turnWeight(next ?? firstStep),
      ]);
      for (const { rows, expert } of this.runsAt(now, runs)) {
        const sum = sliceRows(dInput, ...rows);
        this.context.kernels.addProduct(sliceRows(d, ...rows), false, this.expertOf(weight, expert), sum);
      }
      [block] = await arriving;
    }
    return { dInput, dWeight: await this.gradient(stash, block, runs, scope) };
  }

  private async gradient(
    stash: Rows,
    dOutput: Rows,
    runs: readonly ExpertRows[],
    scope: BufferAllocator,
  ): Promise<Rows> {
    const { kernels, gradients } = this.context;
    const first: TimeStep = { phase: "gradient", step: 0 };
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

  private async turnWeight(to: TimeStep): Promise<void> {
    const { parameter, weightAt } = this;
    this.weightAt = to;
    parameter.values = await this.shift("weight", parameter.values, weightAt, to, [], this.context.weights);
  }

  /** Swaps the block of one moment for that of another. The paper's Table 1 follows from the two cuts. */
  private async shift(
    operand: Operand,
    block: Rows,
    from: TimeStep,
    to: TimeStep,
    runs: readonly ExpertRows[],
    lender: BufferAllocator,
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
    const next = lender.allocate(...this.sizeAt(operand, to, runs));
    await Promise.all([slices.receive(sender, next.data), slices.send(receiver, block.data)]);
    lender.release(block);
    return next;
  }

  private stepsOf(phase: MatmulPhase): [now: TimeStep, next?: TimeStep][] {
    const moments = Array.from({ length: this.cuts.steps }, (_, step): TimeStep => ({ phase, step }));
    return moments.map((now, step) => [now, moments[step + 1]]);
  }

  private cutAt(moment: TimeStep): SliceIndex {
    return this.cuts.of(this.context.slices.rank, moment);
  }

  private sizeAt(operand: Operand, moment: TimeStep, runs: readonly ExpertRows[]): [rows: number, cols: number] {
    const cut = this.cutAt(moment);
    const length = (dimension: MatmulDimension, size: number): number => lengthOf(this.cuts.span(dimension, size, cut));
    const [tokens, inputs] = [length("tokens", totalRows(runs)), length("inputs", at(this.parts, 0).columns)];
    const outputs = sumOf(this.parts, ({ rows }) => length("outputs", rows));
    if (operand === "weight") return [this.experts * outputs, inputs];
    return [tokens, operand === "input" ? inputs : outputs];
  }

  /** The runs within this rank's rows, counted from the first of those. */
  private runsAt(moment: TimeStep, runs: readonly ExpertRows[]): ExpertRows[] {
    const mine = this.cuts.span("tokens", totalRows(runs), this.cutAt(moment));
    return runs.flatMap(({ expert, rows }): ExpertRows[] => {
      const [first, end] = intersectSpans(rows, mine);
      return first < end ? [{ expert, rows: [first - mine[0], end - mine[0]] }] : [];
    });
  }

  private expertOf(block: Rows, expert: number): Rows {
    const height = block.rows / this.experts;
    return sliceRows(block, expert * height, (expert + 1) * height);
  }
}

export function totalRows(runs: readonly ExpertRows[]): number {
  return runs.at(-1)?.rows[1] ?? 0;
}

export function denseRows(rows: number): ExpertRows[] {
  return [{ expert: 0, rows: [0, rows] }];
}
