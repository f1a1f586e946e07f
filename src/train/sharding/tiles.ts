import type { PointToPoint } from "../../collective/types.js";
import { areaOf, type Box, evenPart, lengthOf, relativeTo, type Shard, type Span } from "../../parallel/placement.js";
import { at, range } from "../../support/collections.js";
import { type DType, type Kernels, type Matrix, type Rows, sliceColumns, sliceRows } from "../../tensor/index.js";
import type { Lender } from "../buffers.js";

/** The box of a matrix that each rank of a replica has. Ranks with the same box have copies, or terms of a sum. */
export type Tiling = readonly Box[];

export function byRows(rows: number, cols: number, ways: number): Tiling {
  return range(ways).map((part) => ({ rows: evenPart(rows, ways, part), cols: [0, cols] }));
}

export function overlap(a: Span, b: Span): Span {
  const start = Math.max(a[0], b[0]);
  return [start, Math.max(start, Math.min(a[1], b[1]))];
}

export function sizeOf({ rows, cols }: Box): [rows: number, cols: number] {
  return [lengthOf(rows), lengthOf(cols)];
}

/** The part `box` of a matrix, from the `tile` that holds its part `held`. */
export function viewOf<T extends DType>(tile: Matrix<T>, held: Box, box: Box): Matrix<T> {
  const { rows, cols } = relativeTo(held, box);
  return sliceColumns(sliceRows(tile, ...rows), ...cols);
}

export function shardsOf(tiling: Tiling, ranks: readonly number[] = range(tiling.length)): Shard[] {
  return tiling.map((box, index) => ({ rank: at(ranks, index), box }));
}

function overlapsOf(mine: Box, shards: readonly Shard[]): Shard[] {
  return shards
    .map(({ rank, box }) => ({ rank, box: { rows: overlap(box.rows, mine.rows), cols: overlap(box.cols, mine.cols) } }))
    .filter(({ box }) => areaOf(box) > 0);
}

/**
 * Moves matrices between tilings: each rank gets the sum of what the others have of its box. That is an all-gather, a
 * reduce-scatter or an all-to-all, as the tilings have it, and its gradient is the same move with the two swapped.
 */
export class TileMover {
  constructor(
    private readonly link: PointToPoint,
    private readonly kernels: Kernels,
    private readonly staging: Lender,
  ) {}

  async move(tile: Rows, from: Tiling, to: Tiling, sum: Rows): Promise<Rows> {
    const { rank } = this.link;
    const [held, wanted] = [at(from, rank), at(to, rank)];
    const others = (tiling: Tiling): Shard[] => shardsOf(tiling).filter((shard) => shard.rank !== rank);
    const sent = this.send(tile, held, others(to));
    for (const { box } of overlapsOf(held, [{ rank, box: wanted }])) {
      this.kernels.add(viewOf(tile, held, box), viewOf(sum, wanted, box));
    }
    await Promise.all([sent, this.receive(sum, wanted, others(from))]);
    return sum;
  }

  /** `tile` may be changed as soon as the call returns. */
  async send(tile: Rows, held: Box, takers: readonly Shard[]): Promise<void> {
    await Promise.all(
      overlapsOf(held, takers).map(async ({ rank, box }) => {
        const piece = this.staging.take(...sizeOf(box));
        this.kernels.copy(viewOf(tile, held, box), piece);
        await this.link.send(rank, piece.data);
        this.staging.release(piece);
      }),
    );
  }

  /** Adds in the order of `holders`, so that the sum does not depend on which piece comes first. */
  async receive(sum: Rows, wanted: Box, holders: readonly Shard[]): Promise<Rows> {
    const pieces = overlapsOf(wanted, holders).map((shard) => ({
      ...shard,
      piece: this.staging.take(...sizeOf(shard.box)),
    }));
    await Promise.all(pieces.map(({ rank, piece }) => this.link.receive(rank, piece.data)));
    for (const { box, piece } of pieces) {
      this.kernels.add(piece, viewOf(sum, wanted, box));
      this.staging.release(piece);
    }
    return sum;
  }
}
