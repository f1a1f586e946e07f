import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { attentionTpSizeOf, cpSizeOf, type MappedParallelConfig } from "../../model/layouts.js";
import { at, range } from "../../support/collections.js";
import type { AttentionGroup } from "../scheduler/attention-group.js";
import { type Scheduler, tokensToRecompute } from "../scheduler/scheduler.js";
import { pagesFor, pageTokens, type Sequence } from "../scheduler/sequence.js";
import type { KvTransferPlan, MovingRun } from "../worker/rank-switch.js";
import {
  assignSequences,
  cutIntoRuns,
  newShardingsOf,
  type SequenceDestination,
  type TokenRun,
} from "./migration-plan.js";

interface Departure {
  sequence: Sequence;
  runs: TokenRun[];
}

interface Arrival extends Departure {
  group: number | undefined;
  /** Whether it changed node or attention group, or lost its KV. */
  moved: boolean;
}

/** The pages of each run, for each attention group of a node. */
type RunPages = Map<string, number[]>[];

/** Moves a node's sequences into the new layout. The scheduler is unchanged until `apply`, to allow a rollback. */
export class SequenceMigration {
  private oldPages: RunPages;
  private newPages: RunPages = [];
  private newGroups: AttentionGroup[] = [];
  /** The runs of the whole unit. */
  private runs: MovingRun[] = [];
  private readonly departed: Set<Sequence>;
  private readonly departures: Departure[];
  private arrivals: Arrival[] = [];

  /** Takes a snapshot of the sequences, so the step loop must be paused. */
  constructor(
    private readonly scheduler: Scheduler,
    private readonly nodes: ProcessGroup,
    private readonly from: MappedParallelConfig,
    private readonly to: MappedParallelConfig,
  ) {
    // New KV may overwrite any page that no sequence holds, so a rollback must not find those in the prefix cache.
    for (const { pool } of scheduler.groups) pool.evictUnused();
    this.oldPages = scheduler.groups.map(() => new Map());
    const running = scheduler.groups.flatMap((group, index) => this.departuresOf(group, index));
    const all = [...running, ...scheduler.waiting.map((sequence) => ({ sequence, runs: [] }))];
    this.departed = new Set(all.map(({ sequence }) => sequence));
    this.departures = all.map(({ sequence, runs }) => ({ sequence: { ...sequence, pages: [], deals: [] }, runs }));
  }

  /** The pages whose KV must survive until the switch is over. All nodes call this once, before `negotiate`. */
  async pagesInUse(): Promise<number[]> {
    this.oldPages = await this.fromLeader(this.from, this.oldPages);
    return [...new Set(this.oldPages.flatMap((runs) => [...runs.values()].flat()))];
  }

  get requestsMoved(): number {
    return this.arrivals.filter(({ moved }) => moved).length;
  }

  /** The tokens to prefill again for the sequences that came here without their KV. */
  get tokensRecomputed(): number {
    const dropped = this.arrivals.flatMap(({ sequence, group }) => (group === undefined ? sequence : []));
    const kept = this.arrivals.flatMap(({ sequence, group }) => (group === undefined ? [] : sequence));
    return tokensToRecompute(dropped, kept);
  }

  /** Agrees with the other nodes where each sequence goes, and allocates pages in `groups` for those that come here. */
  async negotiate(groups: AttentionGroup[], groupSequences: number): Promise<void> {
    this.newGroups = groups;
    const offers = this.departures.map(({ sequence, runs }) => ({ priority: sequence.priority, runs }));
    const room = groups.map(({ pool }) => pool.free);
    const summaries = await this.nodes.allGatherJson({ offers, room, groupSequences });
    const destinations = assignSequences(summaries);
    const routes = summaries.map((summary, node) =>
      summary.offers.map(({ runs }, index) => ({ runs, to: at(at(destinations, node), index) })),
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
      const isHere = ({ nodeIndex, group }: MovingRun["to"]["holders"][number]): boolean =>
        nodeIndex === this.nodes.rank && group === index;
      const take = ({ start, end }: MovingRun): number[] =>
        range(pagesFor(end - start, cpSizeOf(this.to))).map(() => pool.allocate());
      return new Map(this.runs.filter(({ to }) => to.holders.some(isHere)).map((run) => [run.id, take(run)]));
    });
    this.newPages = await this.fromLeader(this.to, own);
  }

  planFor(device: number): KvTransferPlan {
    const pagesIn = (pages: RunPages, parallel: MappedParallelConfig): Map<string, number[]> =>
      pages[Math.floor(device / attentionTpSizeOf(parallel))] ?? new Map();
    return { runs: this.runs, oldPages: pagesIn(this.oldPages, this.from), newPages: pagesIn(this.newPages, this.to) };
  }

  /** Gives the scheduler its new groups and the sequences that arrived. Requests submitted meanwhile stay queued. */
  apply(): void {
    const { scheduler, newGroups: groups } = this;
    scheduler.groups = groups;
    scheduler.waiting = scheduler.waiting.filter((sequence) => !this.departed.has(sequence));
    for (const { sequence, runs, group } of this.arrivals) {
      if (group === undefined) scheduler.enqueue([{ ...sequence, computed: 0 }]);
      else {
        const deals = runs.flatMap((run) => newShardingsOf(run, cpSizeOf(this.to)));
        const pages = runs.flatMap(({ id }) => at(this.newPages, group).get(id) ?? []);
        at(groups, group).adopt({ ...sequence, deals }, pages);
      }
    }
    for (const [group, { pool }] of groups.entries()) {
      for (const page of [...at(this.newPages, group).values()].flat()) pool.release(page);
    }
  }

  /** A sample that waits for a sibling's prefill takes no KV along, so that it can share that sibling's again. */
  private departuresOf(group: AttentionGroup, index: number): Departure[] {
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

  /** In `cp` only the leader knows the pages, which have the same numbers on all its nodes. */
  private async fromLeader(parallel: MappedParallelConfig, own: RunPages): Promise<RunPages> {
    if (cpSizeOf(parallel) === 1) return own;
    const pages = await this.nodes.broadcastJson(at(parallel.nodeIndexes, 0), [...(own[0] ?? [])]);
    return parallel.nodeIndexes.includes(this.nodes.rank) ? [new Map(pages)] : [];
  }

  private placeRuns(routes: { runs: TokenRun[]; to: SequenceDestination }[][]): void {
    const moving = new Map<string, MovingRun>();
    for (const [nodeIndex, list] of routes.entries()) {
      for (const { runs, to: destination } of list) {
        const { node, group } = destination;
        if (group === undefined) continue;
        for (const run of runs) {
          const move: MovingRun = moving.get(run.id) ?? {
            id: run.id,
            start: run.start,
            end: run.end,
            from: { holders: [{ nodeIndex, group: run.group }], deals: run.deals },
            to: { holders: [], deals: newShardingsOf(run, cpSizeOf(this.to)) },
          };
          moving.set(run.id, move);
          const { holders } = move.to;
          const isListed = holders.some((holder) => holder.nodeIndex === node && holder.group === group);
          if (!isListed) holders.push({ nodeIndex: node, group });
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
        const outgoing = this.departures
          .filter((_, index) => at(mine, index).node === peer)
          .map(({ sequence }) => sequence);
        if (peer === nodes.rank) return outgoing;
        const [incoming] = await Promise.all([nodes.receiveJson<Sequence[]>(peer), nodes.sendJson(peer, outgoing)]);
        return incoming;
      }),
    );
  }
}
