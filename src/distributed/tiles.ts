import { type Kernels, type Matrix, type Rows, sliceColumns, sliceRows } from "../kernels/index.js";
import { at, range } from "../support/collections.js";
import type { PointToPoint } from "./collective/process-group.js";
import { areaOf, type Box, evenPart, lengthOf, relativeTo, type Shard, type Span } from "./reshard/placement.js";

/**
 * How an activation matrix is spread over a group: the box, or tile, that each rank holds. Ranks with the same box hold
 * copies of it, or partial sums.
 */
export type Tiling = readonly Box[];

export function tileByRows(rows: number, cols: number, ways: number): Tiling {
  return range(ways).map((part) => ({ rows: evenPart(rows, ways, part), cols: [0, cols] }));
}

export function shardsOfTiling(tiling: Tiling, ranks: readonly number[] = range(tiling.length)): Shard[] {
  return tiling.map((box, index) => ({ rank: at(ranks, index), box }));
}

export function intersectSpans(a: Span, b: Span): Span {
  const start = Math.max(a[0], b[0]);
  return [start, Math.max(start, Math.min(a[1], b[1]))];
}

export function shapeOfBox({ rows, cols }: Box): [rows: number, cols: number] {
  return [lengthOf(rows), lengthOf(cols)];
}

/** A view of one box of a matrix. */
export function sliceBox<T extends Matrix>(whole: T, { rows, cols }: Box): T {
  return sliceColumns(sliceRows(whole, ...rows), ...cols) as T;
}

/** The same view, taken from a `tile` that holds only the box `held` of the matrix. */
export function sliceTile<T extends Matrix>(tile: T, held: Box, box: Box): T {
  return sliceBox(tile, relativeTo(held, box));
}

interface StagingBuffers {
  allocate(rows: number, cols: number): Rows;
  release(matrix: Rows): void;
}

/**
 * Moves a matrix from one tiling to another, as DTensor's `redistribute` does: each rank gets the sum of what all ranks
 * hold of its box. Depending on the tilings, that is an all-gather, a reduce-scatter or an all-to-all, and its gradient
 * is the same move with the tilings swapped.
 *
 * The trainer needs this, because its planner may give neighbouring operators any two tilings. The price is that every
 * piece is copied through a staging buffer. Serving knows its tilings, and has `reduceScatterTiles` and `allGatherTiles`,
 * which send in place where they can and overlap the sends with the matmul.
 */
export class Redistributor {
  constructor(
    private readonly group: PointToPoint,
    private readonly kernels: Kernels,
    private readonly staging: StagingBuffers,
  ) {}

  /** Adds this rank's box under `to` into `sum`, and returns `sum`. */
  async redistribute(tile: Rows, from: Tiling, to: Tiling, sum: Rows): Promise<Rows> {
    const { rank } = this.group;
    const [held, wanted] = [at(from, rank), at(to, rank)];
    const others = (tiling: Tiling): Shard[] => shardsOfTiling(tiling).filter((shard) => shard.rank !== rank);
    const sent = this.send(tile, held, others(to));
    for (const { box } of overlapsOf(held, [{ rank, box: wanted }])) {
      this.kernels.add(sliceTile(tile, held, box), sliceTile(sum, wanted, box));
    }
    await Promise.all([sent, this.receive(sum, wanted, others(from))]);
    return sum;
  }

  /** Sends each receiver the part of `tile` that lies in its box. `tile` may be changed as soon as the call returns. */
  async send(tile: Rows, held: Box, receivers: readonly Shard[]): Promise<void> {
    await Promise.all(
      overlapsOf(held, receivers).map(async ({ rank, box }) => {
        const piece = this.staging.allocate(...shapeOfBox(box));
        this.kernels.copy(sliceTile(tile, held, box), piece);
        await this.group.send(rank, piece.data);
        this.staging.release(piece);
      }),
    );
  }

  /** Adds the senders' pieces to `sum` in their order, so that the result does not depend on which arrives first. */
  async receive(sum: Rows, wanted: Box, senders: readonly Shard[]): Promise<void> {
    const pieces = overlapsOf(wanted, senders).map((shard) => ({
      ...shard,
      piece: this.staging.allocate(...shapeOfBox(shard.box)),
    }));
    await Promise.all(pieces.map(({ rank, piece }) => this.group.receive(rank, piece.data)));
    for (const { box, piece } of pieces) {
      this.kernels.add(piece, sliceTile(sum, wanted, box));
      this.staging.release(piece);
    }
  }
}

function overlapsOf(mine: Box, shards: readonly Shard[]): Shard[] {
  return shards
    .map(({ rank, box }) => ({
      rank,
      box: { rows: intersectSpans(box.rows, mine.rows), cols: intersectSpans(box.cols, mine.cols) },
    }))
    .filter(({ box }) => areaOf(box) > 0);
}
