import type { ProcessGroup } from "../../distributed/collective/types.js";
import { cpSizeOf, type MappedParallelConfig } from "../../model/layouts.js";
import { at, range } from "../../support/collections.js";
import type { AttentionGroup } from "../scheduler/attention-group.js";
import { type Scheduler, tokensToRecompute } from "../scheduler/scheduler.js";
import { pagesFor, pageTokens, type Sequence } from "../scheduler/sequence.js";
import type { MovingRun, RunLocation } from "../worker/assignment.js";
import {
  assignSequences,
  cutIntoRuns,
  landingDeals,
  type SequenceDestination,
  type SequenceSummary,
  type TokenRun,
} from "./migration-plan.js";

interface Arrival {
  sequence: Sequence;
  runs: TokenRun[];
  group: number | undefined;
  /** It changed node, or lost its KV. */
  moved: boolean;
}

/** The pages of each run, for each attention group of a node. */
type RunPages = Map<string, number[]>[];

/** One node's sequences as they cross a commit. The scheduler is unchanged until `settle`, so it can roll back. */
export class SequenceMigration {
  oldPages: RunPages;
  newPages: RunPages = [];
  /** The unit's. */
  runs: MovingRun[] = [];
  private readonly offered: Set<Sequence>;
  private readonly offers: { sequence: Sequence; runs: TokenRun[] }[];
  private arrivals: Arrival[] = [];

  /** Takes a snapshot, so no step may hold a sequence. */
  constructor(
    private readonly scheduler: Scheduler,
    private readonly nodes: ProcessGroup,
    private readonly from: MappedParallelConfig,
    private readonly to: MappedParallelConfig,
  ) {
    // KV lands on whatever no sequence holds, and that must not be found in the cache after a rollback.
    for (const { pool } of scheduler.groups) pool.evictUnused();
    this.oldPages = scheduler.groups.map(() => new Map());
    const running = scheduler.groups.flatMap((group, index) => this.offersOf(group, index));
    const all = [...running, ...scheduler.waiting.map((sequence) => ({ sequence, runs: [] }))];
    this.offered = new Set(all.map(({ sequence }) => sequence));
    this.offers = all.map(({ sequence, runs }) => ({ sequence: { ...sequence, pages: [], deals: [] }, runs }));
  }

  /** Learns the old pages from the leader of a ring, since they are the same places on all its nodes. */
  async open(): Promise<void> {
    this.oldPages = await this.asLed(this.from, this.oldPages);
  }

  get requestsMoved(): number {
    return this.arrivals.filter(({ moved }) => moved).length;
  }

  /** Of the sequences that came here without their KV. */
  get tokensRecomputed(): number {
    const dropped = this.arrivals.flatMap(({ sequence, group }) => (group === undefined ? sequence : []));
    const kept = this.arrivals.flatMap(({ sequence, group }) => (group === undefined ? [] : sequence));
    return tokensToRecompute(dropped, kept);
  }

  /** Agrees with the other nodes where each sequence goes, and takes pages in `groups` for those that come here. */
  async negotiate(groups: AttentionGroup[], groupSequences: number): Promise<void> {
    const offers = this.offers.map(({ sequence, runs }): SequenceSummary => ({ priority: sequence.priority, runs }));
    const room = groups.map(({ pool }) => pool.free);
    const manifests = await this.nodes.allGatherJson({ offers, room, groupSequences });
    const destinations = assignSequences(manifests);
    const routes = manifests.map((manifest, node) =>
      manifest.offers.map(({ runs }, index) => ({ runs, to: at(at(destinations, node), index) })),
    );
    this.placeRuns(routes);
    const incoming = await this.exchange(destinations);
    this.arrivals = routes.flatMap((list, node) =>
      list
        .filter(({ to }) => to.node === this.nodes.rank)
        .map(({ runs, to: { group } }, index) => ({
          sequence: at(at(incoming, node), index),
          runs,
          group,
          moved: node !== this.nodes.rank || (runs.length > 0 && group !== at(runs, 0).group),
        })),
    );
    const own = groups.map(({ pool }, index) => {
      const isHere = ({ seat, group }: RunLocation["holders"][number]): boolean =>
        seat === this.nodes.rank && group === index;
      const take = ({ start, end }: MovingRun): number[] =>
        range(pagesFor(end - start, cpSizeOf(this.to))).map(() => pool.allocate());
      return new Map(this.runs.filter(({ to }) => to.holders.some(isHere)).map((run) => [run.id, take(run)]));
    });
    this.newPages = await this.asLed(this.to, own);
  }

  /** Gives the scheduler its new groups and what arrived. Whatever was submitted meanwhile stays in its queue. */
  apply(groups: AttentionGroup[]): void {
    const { scheduler } = this;
    scheduler.groups = groups;
    scheduler.waiting = scheduler.waiting.filter((sequence) => !this.offered.has(sequence));
    for (const { sequence, runs, group } of this.arrivals) {
      if (group === undefined) scheduler.enqueue([{ ...sequence, computed: 0 }]);
      else {
        const deals = runs.flatMap((run) => landingDeals(run, cpSizeOf(this.to)));
        const pages = runs.flatMap(({ id }) => at(this.newPages, group).get(id) ?? []);
        at(groups, group).adopt({ ...sequence, deals }, pages);
      }
    }
    for (const [group, { pool }] of groups.entries()) {
      for (const page of [...at(this.newPages, group).values()].flat()) pool.release(page);
    }
  }

  /** A sample that waits for a sibling's prefill takes no KV along, so that it can share that sibling's again. */
  private offersOf(group: AttentionGroup, index: number): { sequence: Sequence; runs: TokenRun[] }[] {
    const holding = group.running.map((sequence) =>
      group.waitsForSibling(sequence) ? { ...sequence, computed: 0 } : sequence,
    );
    const place = { node: this.nodes.rank, group: index };
    return cutIntoRuns(holding, place, group.tokensPerPage, cpSizeOf(this.to) * pageTokens).map((runs, row) => {
      const sequence = at(group.running, row);
      const filled = sequence.pages.slice(0, Math.ceil(sequence.computed / group.tokensPerPage));
      for (const { id } of runs) if (!at(this.oldPages, index).has(id)) at(this.oldPages, index).set(id, filled);
      return { sequence, runs };
    });
  }

  private async asLed(grid: MappedParallelConfig, own: RunPages): Promise<RunPages> {
    if (cpSizeOf(grid) === 1) return own;
    const pages = await this.nodes.broadcastJson(at(grid.nodeIndexes, 0), [...(own[0] ?? [])]);
    return grid.nodeIndexes.includes(this.nodes.rank) ? [new Map(pages)] : [];
  }

  private placeRuns(routes: { runs: TokenRun[]; to: SequenceDestination }[][]): void {
    const moving = new Map<string, MovingRun>();
    for (const [seat, list] of routes.entries()) {
      for (const { runs, to: destination } of list) {
        const { node, group } = destination;
        if (group === undefined) continue;
        for (const run of runs) {
          const move: MovingRun = moving.get(run.id) ?? {
            id: run.id,
            start: run.start,
            end: run.end,
            from: { holders: [{ seat, group: run.group }], deals: run.deals },
            to: { holders: [], deals: landingDeals(run, cpSizeOf(this.to)) },
          };
          moving.set(run.id, move);
          const { holders } = move.to;
          if (!holders.some((holder) => holder.seat === node && holder.group === group))
            holders.push({ seat: node, group });
        }
      }
    }
    this.runs = [...moving.values()];
  }

  /** Tokens and sampling settings go only to the node that takes the sequence. Returns what came from each node. */
  private exchange(destinations: SequenceDestination[][]): Promise<Sequence[][]> {
    const { nodes } = this;
    const mine = at(destinations, nodes.rank);
    return Promise.all(
      range(nodes.size).map(async (peer) => {
        const outgoing = this.offers
          .filter((_, index) => at(mine, index).node === peer)
          .map(({ sequence }) => sequence);
        if (peer === nodes.rank) return outgoing;
        const [incoming] = await Promise.all([nodes.receiveJson<Sequence[]>(peer), nodes.sendJson(peer, outgoing)]);
        return incoming;
      }),
    );
  }
}
