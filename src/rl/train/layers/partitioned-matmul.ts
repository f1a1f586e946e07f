import type { PointToPoint } from "../../../distributed/collective/process-group.js";
import { evenPart, lengthOf, type Span } from "../../../distributed/reshard/placement.js";
import { intersectSpans } from "../../../distributed/tiles.js";
import { type Rows, sliceRows } from "../../../kernels/index.js";
import type { TrainingKernels } from "../../../kernels/load.js";
import type { TensorSpec } from "../../../model/tensor-specs.js";
import { at, range, sumOf } from "../../../support/collections.js";
import type { BufferAllocator } from "../buffer-pool.js";
import type { Parameter } from "../parameter.js";
import { type Partition, ranksOfPartition, ranksOfSplit } from "../plan.js";

type MatmulPhase = "forward" | "backward" | "gradient";
export type MatmulDimension = "tokens" | "inputs" | "outputs";

const dimensions: MatmulDimension[] = ["tokens", "inputs", "outputs"];

/** PrimePar's dimension slice index (DSI): which slice of M, N and K a rank works on. */
type SliceIndex = Record<MatmulDimension, number>;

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

/** Algorithm 1 of the PrimePar paper: which slices each rank works on under a partition, at each time step. */
export class PartitionIndexer {
  readonly ranks: number[];
  /** The number of steps in each phase, which is the side of the ring, or 1 without a ring. */
  readonly steps: number;
  readonly counts: SliceIndex = { tokens: 1, inputs: 1, outputs: 1 };
  private readonly cache: Record<MatmulPhase, SliceIndex[][]> = { forward: [], backward: [], gradient: [] };

  constructor(private readonly partition: Partition) {
    this.ranks = range(ranksOfPartition(partition));
    this.steps = partition.find(({ by }) => by === "ring")?.ways ?? 1;
    for (const { by, ways } of partition) {
      for (const dimension of by === "ring" ? dimensions : [by]) this.counts[dimension] *= ways;
    }
  }

  of(rank: number, time: TimeStep = firstStep): SliceIndex {
    this.cache[time.phase][time.step] ??= this.ranks.map((one) => this.derive(one, time));
    return at(at(this.cache[time.phase], time.step), rank);
  }

  private derive(rank: number, time: TimeStep): SliceIndex {
    const index = { tokens: 0, inputs: 0, outputs: 0 };
    for (const [{ by, ways }, digit] of this.digitsOf(rank)) {
      if (by !== "ring") {
        index[by] = index[by] * ways + digit;
        continue;
      }
      const rotated = ringSliceIndex(evenBits(digit >> 1), evenBits(digit), ways, time);
      for (const axis of dimensions) index[axis] = index[axis] * ways + ((rotated[axis] + ways) % ways);
    }
    return index;
  }

  span(dimension: MatmulDimension, size: number, index: SliceIndex): Span {
    return evenPart(size, this.counts[dimension], index[dimension]);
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

/** One group of a grouped GEMM: the rows that go through one expert. A dense operator has one group, of expert 0. */
export interface ExpertRows {
  expert: number;
  rows: Span;
}

interface MatmulContext {
  tpGroup: PointToPoint;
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
 * One rank's part of O = I · Wᵀ and of its two gradients. Under PrimePar's ring each phase takes several steps, and the
 * next step's blocks arrive in a second buffer while this step's are multiplied. Without a ring nothing is sent.
 */
export class PartitionedMatmul {
  /** The time step whose block of W the parameter holds. */
  private weightAt = firstStep;
  private readonly ring: number[];

  /** `parts` are the tensors of one expert, whose outputs lie side by side in O. */
  constructor(
    private readonly context: MatmulContext,
    private readonly indexer: PartitionIndexer,
    private readonly parameter: Parameter,
    private readonly parts: readonly TensorSpec[],
    private readonly experts: number,
  ) {
    this.ring = indexer.peersOf(context.tpGroup.rank, "ring");
  }

  /** Consumes `input`, which came from `scope`. Returns this rank's block of O, and the block of I to save. */
  async forward(
    input: Rows,
    groups: ExpertRows[],
    scope: BufferAllocator,
  ): Promise<{ output: Rows; savedInput: Rows }> {
    await this.shiftWeight(firstStep);
    const output = scope.allocate(...this.shapeAt("output", firstStep, groups));
    let block = input;
    for (const [now, next] of this.stepsOf("forward")) {
      const [x, weight] = [block, this.parameter.values];
      const arriving = next && Promise.all([this.shift("input", x, now, next, groups, scope), this.shiftWeight(next)]);
      for (const { rows, expert } of this.localRowsAt(now, groups)) {
        const sum = sliceRows(output, ...rows);
        this.context.kernels.matmul(sliceRows(x, ...rows), this.expertOf(weight, expert), sum, now.step > 0);
      }
      if (arriving) [block] = await arriving;
    }
    return { output, savedInput: block };
  }

  /** Consumes `savedInput` and `dOutput`. `dInput` covers the saved input's block, and `dWeight` the parameter's. */
  async backward(
    savedInput: Rows,
    dOutput: Rows,
    groups: ExpertRows[],
    scope: BufferAllocator,
  ): Promise<{ dInput: Rows; dWeight: Rows }> {
    const first: TimeStep = { phase: "backward", step: 0 };
    // Straight after a forward pass this moves nothing, but in a pipeline another backward pass may have come between.
    await this.shiftWeight(first);
    const dInput = scope.zeros(...this.shapeAt("input", first, groups));
    let block = dOutput;
    for (const [now, next] of this.stepsOf("backward")) {
      const [d, weight] = [block, this.parameter.values];
      const arriving = Promise.all([
        this.shift("output", d, now, next ?? now, groups, scope),
        this.shiftWeight(next ?? firstStep),
      ]);
      for (const { rows, expert } of this.localRowsAt(now, groups)) {
        const sum = sliceRows(dInput, ...rows);
        this.context.kernels.addProduct(sliceRows(d, ...rows), false, this.expertOf(weight, expert), sum);
      }
      [block] = await arriving;
    }
    return { dInput, dWeight: await this.gradient(savedInput, block, groups, scope) };
  }

  private async gradient(savedInput: Rows, dOutput: Rows, groups: ExpertRows[], scope: BufferAllocator): Promise<Rows> {
    const { kernels, gradients } = this.context;
    const first: TimeStep = { phase: "gradient", step: 0 };
    let [x, d] = [savedInput, dOutput];
    let dWeight = gradients.zeros(...this.shapeAt("weight", first, groups));
    for (const [now, next] of this.stepsOf("gradient")) {
      const arriving =
        next &&
        Promise.all([
          this.shift("input", x, now, next, groups, scope),
          this.shift("output", d, now, next, groups, scope),
        ]);
      // The sum of the earlier steps goes to its owner while the owner computes the last term.
      const earlier = !next && now.step > 0 ? this.shift("weight", dWeight, first, now, groups, gradients) : undefined;
      if (earlier) dWeight = gradients.zeros(...this.shapeAt("weight", now, groups));
      for (const { rows, expert } of this.localRowsAt(now, groups)) {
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

  private async shiftWeight(to: TimeStep): Promise<void> {
    const { parameter, weightAt } = this;
    this.weightAt = to;
    parameter.values = await this.shift("weight", parameter.values, weightAt, to, [], this.context.weights);
  }

  /** Exchanges one time step's block for another's. Comparing the slice indexes gives the paper's Table 1. */
  private async shift(
    operand: Operand,
    block: Rows,
    from: TimeStep,
    to: TimeStep,
    groups: ExpertRows[],
    allocator: BufferAllocator,
  ): Promise<Rows> {
    const { tpGroup } = this.context;
    const passes = (sender: number, receiver: number): boolean => {
      const [held, wanted] = [this.indexer.of(sender, from), this.indexer.of(receiver, to)];
      return dimensionsOf[operand].every((dimension) => held[dimension] === wanted[dimension]);
    };
    if (passes(tpGroup.rank, tpGroup.rank)) return block;
    const sender = this.ring.find((peer) => passes(peer, tpGroup.rank)) as number;
    const receiver = this.ring.find((peer) => passes(tpGroup.rank, peer)) as number;
    const next = allocator.allocate(...this.shapeAt(operand, to, groups));
    await Promise.all([tpGroup.receive(sender, next.data), tpGroup.send(receiver, block.data)]);
    allocator.release(block);
    return next;
  }

  private stepsOf(phase: MatmulPhase): [now: TimeStep, next?: TimeStep][] {
    const steps = Array.from({ length: this.indexer.steps }, (_, step): TimeStep => ({ phase, step }));
    return steps.map((now, step) => [now, steps[step + 1]]);
  }

  private shapeAt(operand: Operand, time: TimeStep, groups: ExpertRows[]): [rows: number, cols: number] {
    const index = this.indexer.of(this.context.tpGroup.rank, time);
    const length = (dimension: MatmulDimension, size: number): number =>
      lengthOf(this.indexer.span(dimension, size, index));
    const [tokens, inputs] = [length("tokens", totalRows(groups)), length("inputs", at(this.parts, 0).columns)];
    const outputs = sumOf(this.parts, ({ rows }) => length("outputs", rows));
    if (operand === "weight") return [this.experts * outputs, inputs];
    return [tokens, operand === "input" ? inputs : outputs];
  }

  /** The groups within this rank's rows, counted from the first of those rows. */
  private localRowsAt(time: TimeStep, groups: ExpertRows[]): ExpertRows[] {
    const mine = this.indexer.span("tokens", totalRows(groups), this.indexer.of(this.context.tpGroup.rank, time));
    return groups.flatMap(({ expert, rows }): ExpertRows[] => {
      const [first, end] = intersectSpans(rows, mine);
      return first < end ? [{ expert, rows: [first - mine[0], end - mine[0]] }] : [];
    });
  }

  private expertOf(block: Rows, expert: number): Rows {
    const height = block.rows / this.experts;
    return sliceRows(block, expert * height, (expert + 1) * height);
  }
}

export function totalRows(groups: ExpertRows[]): number {
  return groups.at(-1)?.rows[1] ?? 0;
}

export function denseRows(rows: number): ExpertRows[] {
  return [{ expert: 0, rows: [0, rows] }];
}
