import type { ModelConfig } from "../../model/config.js";
import { type KvRun, kvPlacement, ringSize, type SeatedGrid } from "../../parallel/layouts.js";
import type { ShardStore } from "../../parallel/manifest.js";
import type { Box } from "../../parallel/placement.js";
import { planTransfers, type Transfer } from "../../parallel/plan-transfers.js";
import { type Stretch, stretchesOf } from "../../parallel/ring/deal.js";
import { at, range } from "../../support/collections.js";
import type { Matrix } from "../../tensor/index.js";
import { pageTokens } from "../scheduler/sequence.js";
import type { KvCache } from "./kv-cache.js";
import type { KvOrder, MovingRun } from "./orders.js";

type Side = "from" | "to";
type Grids = Record<Side, SeatedGrid>;

/** The tokens of a run that go from one node of the old ring to one of the new. Outside `cp` a ring is one node. */
interface Lane extends Record<Side, number> {
  run: MovingRun;
}

/** Tokens that are consecutive in one page on each side. */
interface Piece extends Record<Side, Pick<Stretch, "node" | "index">> {
  length: number;
}

/** The KV of a commit, as the resharder sees it: each lane is a tensor of [1, KV heads]. */
export class KvMoves {
  private readonly lanes = new Map<string, Lane>();
  private readonly pieces = new Map<MovingRun, Piece[]>();

  constructor(
    private readonly order: KvOrder,
    private readonly grids: Grids,
  ) {
    for (const run of order.runs) {
      for (const from of range(ringSize(grids.from))) {
        for (const to of range(ringSize(grids.to))) this.lanes.set(`${run.id} ${from} ${to}`, { run, from, to });
      }
    }
  }

  plan(config: ModelConfig): Transfer[] {
    const { from, to } = this.grids;
    return planTransfers(kvPlacement(config, from, this.held("from")), kvPlacement(config, to, this.held("to")), to);
  }

  store(side: Side, cache: KvCache): ShardStore {
    const views = (id: string, { cols: heads }: Box): Matrix[] => {
      const lane = this.lanes.get(id);
      const pages = lane && (side === "from" ? this.order.oldPages : this.order.newPages).get(lane.run.id);
      if (!lane || !pages) throw new RangeError(`this rank has no pages for KV run ${id}`);
      const skipped = side === "from" ? 0 : lane.run.start / ringSize(this.grids.to);
      return this.piecesOf(lane.run)
        .filter(({ from, to }) => from.node === lane.from && to.node === lane.to)
        .flatMap((piece) => {
          const index = piece[side].index - skipped;
          return cache.views(at(pages, Math.floor(index / pageTokens)), index % pageTokens, piece.length, heads);
        });
    };
    return { views };
  }

  private held(side: Side): KvRun[] {
    const grid = this.grids[side];
    return [...this.lanes].map(([id, lane]) => ({
      id,
      holders: ringSize(grid) > 1 ? [{ seat: at(grid.seats, lane[side]), group: 0 }] : lane.run[side].holders,
    }));
  }

  private piecesOf(run: MovingRun): Piece[] {
    const pieces = this.pieces.get(run) ?? cutIntoPieces(run, this.grids);
    this.pieces.set(run, pieces);
    return pieces;
  }
}

function cutIntoPieces(run: MovingRun, grids: Grids): Piece[] {
  const [locateOld, locateNew] = [locator(run, "from", grids), locator(run, "to", grids)];
  const pieces: Piece[] = [];
  for (let position = run.start; position < run.end; ) {
    const [from, to] = [locateOld(position), locateNew(position)];
    const length = Math.min(from.length, to.length, run.end - position);
    pieces.push({ from, to, length });
    position += length;
  }
  return pieces;
}

/** Finds, for ascending positions, the rest of the stretch that each is in, up to the end of its page. */
function locator(run: MovingRun, side: Side, grids: Grids): (position: number) => Stretch {
  const nodes = ringSize(grids[side]);
  const stretches =
    nodes > 1
      ? run[side].deals.flatMap((deal) => stretchesOf(deal, nodes))
      : [{ node: 0, start: 0, length: run.end, index: 0 }];
  let next = 0;
  return (position: number): Stretch => {
    while (at(stretches, next).start + at(stretches, next).length <= position) next++;
    const stretch = at(stretches, next);
    const index = stretch.index + position - stretch.start;
    const length = Math.min(stretch.start + stretch.length - position, pageTokens - (index % pageTokens));
    return { node: stretch.node, start: position, length, index };
  };
}
