import { type DType, type Kernels, type Matrix, type Rows, sliceColumns, sliceRows } from "../kernels/index.js";
import type { BufferAllocator } from "../rl/train/buffer-pool.js";
import { at, range } from "../support/collections.js";
import type { PointToPoint } from "./collective/types.js";
import { areaOf, type Box, evenPart, lengthOf, relativeTo, type Shard, type Span } from "./reshard/placement.js";

/** The box of a matrix that each rank of a replica has. Ranks with the same box have copies, or terms of a sum. */
export type Tiling = readonly Box[];

export function tileByRows(rows: number, cols: number, ways: number): Tiling {
  return range(ways).map((part) => ({ rows: evenPart(rows, ways, part), cols: [0, cols] }));
}

export function intersectSpans(a: Span, b: Span): Span {
  const start = Math.max(a[0], b[0]);
  return [start, Math.max(start, Math.min(a[1], b[1]))];
}

export function shapeOfBox({ rows, cols }: Box): [rows: number, cols: number] {
  return [lengthOf(rows), lengthOf(cols)];
}

/** The part `box` of a matrix, from the `tile` that holds its part `held`. */
export function sliceTile<T extends DType>(tile: Matrix<T>, held: Box, box: Box): Matrix<T> {
  const { rows, cols } = relativeTo(held, box);
  return sliceColumns(sliceRows(tile, ...rows), ...cols);
}

export function shardsOfTiling(tiling: Tiling, ranks: readonly number[] = range(tiling.length)): Shard[] {
  return tiling.map((box, index) => ({ rank: at(ranks, index), box }));
}

function overlapsOf(mine: Box, shards: readonly Shard[]): Shard[] {
  return shards
    .map(({ rank, box }) => ({
      rank,
      box: { rows: intersectSpans(box.rows, mine.rows), cols: intersectSpans(box.cols, mine.cols) },
    }))
    .filter(({ box }) => areaOf(box) > 0);
}

/**
 * Moves matrices between tilings: each rank gets the sum of what the others have of its box. That is an all-gather, a
 * reduce-scatter or an all-to-all, as the tilings have it, and its gradient is the same move with the two swapped.
 */
export class Redistributor {
  constructor(
    private readonly link: PointToPoint,
    private readonly kernels: Kernels,
    private readonly staging: BufferAllocator,
  ) {}

  async move(tile: Rows, from: Tiling, to: Tiling, sum: Rows): Promise<Rows> {
    const { rank } = this.link;
    const [held, wanted] = [at(from, rank), at(to, rank)];
    const others = (tiling: Tiling): Shard[] => shardsOfTiling(tiling).filter((shard) => shard.rank !== rank);
    const sent = this.send(tile, held, others(to));
    for (const { box } of overlapsOf(held, [{ rank, box: wanted }])) {
      this.kernels.add(sliceTile(tile, held, box), sliceTile(sum, wanted, box));
    }
    await Promise.all([sent, this.receive(sum, wanted, others(from))]);
    return sum;
  }

  /** `tile` may be changed as soon as the call returns. */
  async send(tile: Rows, held: Box, takers: readonly Shard[]): Promise<void> {
    await Promise.all(
      overlapsOf(held, takers).map(async ({ rank, box }) => {
        const piece = this.staging.take(...shapeOfBox(box));
        this.kernels.copy(sliceTile(tile, held, box), piece);
        await this.link.send(rank, piece.data);
        this.staging.release(piece);
      }),
    );
  }

  /** Adds in the order of `holders`, so that the sum does not depend on which piece comes first. */
  async receive(sum: Rows, wanted: Box, holders: readonly Shard[]): Promise<Rows> {
    const pieces = overlapsOf(wanted, holders).map((shard) => ({
      ...shard,
      piece: this.staging.take(...shapeOfBox(shard.box)),
    }));
    await Promise.all(pieces.map(({ rank, piece }) => this.link.receive(rank, piece.data)));
    for (const { box, piece } of pieces) {
      this.kernels.add(piece, sliceTile(sum, wanted, box));
      this.staging.release(piece);
    }
    return sum;
  }
}
