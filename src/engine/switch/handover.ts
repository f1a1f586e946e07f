import type { Group } from "../../collective/types.js";
import type { KvRun } from "../../parallel/layouts.js";
import { at, range } from "../../support/collections.js";
import type { AttentionGroup } from "../scheduler/attention-group.js";
import type { Scheduler } from "../scheduler/scheduler.js";
import { pagesFor, type Sequence } from "../scheduler/sequence.js";
import { type Destination, type Offer, type Run, rebalance } from "./rebalance.js";

interface Arrival {
  sequence: Sequence;
  runs: Run[];
  group: number | undefined;
  /** It changed node, or lost its KV. */
  moved: boolean;
}

/** The pages of each run, for each attention group of a node. */
type RunPages = Map<string, number[]>[];

/** One node's sequences as they cross a commit. The scheduler is unchanged until `settle`, so it can roll back. */
export class Handover {
  readonly oldPages: RunPages;
  newPages: RunPages = [];
  /** The unit's runs, with their holders before and after. */
  from: KvRun[] = [];
  to: KvRun[] = [];
  private readonly offered: Set<Sequence>;
  private readonly offers: { sequence: Sequence; runs: Run[] }[];
  private arrivals: Arrival[] = [];

  /** Takes a snapshot, so no step may hold a sequence. */
  constructor(
    private readonly scheduler: Scheduler,
    private readonly nodes: Group,
  ) {
    this.oldPages = scheduler.groups.map(() => new Map());
    const running = scheduler.groups.flatMap((group, index) => this.cutIntoRuns(group.running, index));
    const all = [...running, ...scheduler.waiting.map((sequence) => ({ sequence, runs: [] }))];
    this.offered = new Set(all.map(({ sequence }) => sequence));
    this.offers = all.map(({ sequence, runs }) => ({ sequence: { ...sequence, pages: [] }, runs }));
  }

  get requestsMoved(): number {
    return this.arrivals.filter(({ moved }) => moved).length;
  }

  /** Agrees with the other nodes where each sequence goes, and takes pages in `groups` for those that come here. */
  async negotiate(groups: AttentionGroup[], groupSequences: number): Promise<void> {
    const offers = this.offers.map(({ sequence, runs }): Offer => ({ priority: sequence.priority, runs }));
    const room = groups.map(({ pool }) => pool.free);
    const manifests = await this.nodes.allGatherJson({ offers, room, groupSequences });
    const destinations = rebalance(manifests);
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
    this.newPages = groups.map(({ pool }, index) => {
      const here = this.to.filter(({ holders }) =>
        holders.some(({ seat, group }) => seat === this.nodes.rank && group === index),
      );
      return new Map(here.map(({ id, pages }) => [id, range(pages).map(() => pool.take())]));
    });
  }

  /** Gives the scheduler its new groups and what arrived. Whatever was submitted meanwhile stays in its queue. */
  settle(groups: AttentionGroup[]): void {
    const { scheduler } = this;
    scheduler.groups = groups;
    scheduler.waiting = scheduler.waiting.filter((sequence) => !this.offered.has(sequence));
    for (const { sequence, runs, group } of this.arrivals) {
      if (group === undefined) scheduler.enqueue([{ ...sequence, computed: 0 }]);
      else
        at(groups, group).adopt(
          sequence,
          runs.flatMap(({ id }) => at(this.newPages, group).get(id) ?? []),
        );
    }
    for (const [group, runs] of this.newPages.entries()) {
      for (const page of [...runs.values()].flat()) at(groups, group).pool.release(page);
    }
  }

  /** Pages are shared only as prefixes, so the set of holders changes exactly where their count does. */
  private cutIntoRuns(sequences: Sequence[], group: number): { sequence: Sequence; runs: Run[] }[] {
    const filled = ({ pages, computed }: Sequence): number[] => pages.slice(0, pagesFor(computed));
    const holders = new Map<number, number>();
    for (const page of sequences.flatMap(filled)) holders.set(page, (holders.get(page) ?? 0) + 1);
    return sequences.map((sequence) => {
      const cuts: number[][] = [];
      for (const page of filled(sequence)) {
        const last = cuts.at(-1);
        if (last && holders.get(at(last, 0)) === holders.get(page)) last.push(page);
        else cuts.push([page]);
      }
      const runs = cuts.map((pages): Run => {
        const id = `${this.nodes.rank}.${group}.${pages[0]}`;
        at(this.oldPages, group).set(id, pages);
        return { id, pages: pages.length, group };
      });
      return { sequence, runs };
    });
  }

  private placeRuns(routes: { runs: Run[]; to: Destination }[][]): void {
    const from = new Map<string, KvRun>();
    const to = new Map<string, KvRun>();
    const hold = (side: Map<string, KvRun>, { id, pages }: Run, seat: number, group: number): void => {
      const run = side.get(id) ?? { id, pages, holders: [] };
      side.set(id, run);
      if (!run.holders.some((holder) => holder.seat === seat && holder.group === group))
        run.holders.push({ seat, group });
    };
    for (const [seat, list] of routes.entries()) {
      for (const { runs, to: destination } of list) {
        if (destination.group === undefined) continue;
        for (const run of runs) {
          hold(from, run, seat, run.group);
          hold(to, run, destination.node, destination.group);
        }
      }
    }
    [this.from, this.to] = [[...from.values()], [...to.values()]];
  }

  /** Tokens and sampling settings go only to the node that takes the sequence. Returns what came from each node. */
  private exchange(destinations: Destination[][]): Promise<Sequence[][]> {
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
