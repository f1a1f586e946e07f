import type { ProcessGroup } from "../../distributed/collective/types.js";
import type { Span } from "../../distributed/reshard/placement.js";
import { attentionTpSizeOf, cpSizeOf, type MappedParallelConfig, type ParallelConfig } from "../../model/layouts.js";
import { RolledBack } from "../../protocol/engine.js";
import type { SwitchStats } from "../../protocol/reports.js";
import type { Arrangement, Member, SwitchPlan } from "../../protocol/unit.js";
import { unlessAborted } from "../../support/async.js";
import { sumOf } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { ReshardStrategy, WeightMove, WeightRegion } from "../memory/memory-map.js";
import type { EngineNode } from "../node.js";
import type { AttentionGroup } from "../scheduler/attention-group.js";
import { tokensNeeded } from "../scheduler/sequence.js";
import type { GroupScope, RankSwitchPlan, ReceivedBytes } from "../worker/assignment.js";
import { CommitVote } from "./commit-vote.js";
import { SequenceMigration } from "./sequence-migration.js";

/** The members of either side, in the same order on every node. */
export function participantsOf({ from, to }: SwitchPlan): Member[] {
  return [...new Map([...from.members, ...to.members].map((member) => [member.instance, member])).values()];
}

export function isMemberOf({ members }: Arrangement, { instance }: Member): boolean {
  return members.some((member) => member.instance === instance);
}

/** One node's part in one switch. */
export class NodeSwitch {
  private readonly members: Member[];
  private readonly ballot: CommitVote;
  /** Absent on a node that leaves. */
  private move: WeightMove | undefined;
  private prepareMs = 0;
  /** In place, the old weights are gone from the moment that the conversion starts. */
  private converting = false;

  constructor(
    private readonly node: EngineNode,
    private readonly plan: SwitchPlan,
    private readonly term: GroupScope,
  ) {
    this.members = participantsOf(plan);
    this.ballot = new CommitVote(node.peers.group(term, "ballot", this.members), this.members);
  }

  async prepare(maxStepTokens: number, interrupt: AbortSignal): Promise<void> {
    const { node, plan, term, members } = this;
    const startedAtMs = performance.now();
    try {
      const [from, to] = [this.seat(plan.from), this.seat(plan.to)];
      const signal = AbortSignal.any([interrupt, this.ballot.signal]);
      this.move = await this.agreeOnMove(to, signal);
      const order: RankSwitchPlan = {
        scope: term,
        instances: members.map(({ instance }) => instance),
        from,
        to,
        assignment: this.move && node.assignmentFor(term, plan.to, this.move.to, maxStepTokens),
        inPlace: this.inPlace,
        keepsWeights: this.keepsWeights,
        slideTo: this.move?.slideTo,
      };
      if (this.move) await node.reserve(this.move.reserved, signal);
      await unlessAborted(
        node.workers.call("prepare", () => [order]),
        signal,
      );
      this.prepareMs = performance.now() - startedAtMs;
    } catch (error) {
      await this.abort(error);
      throw error;
    }
  }

  async commit(interrupt: AbortSignal): Promise<SwitchStats> {
    const { node, plan, term } = this;
    const signal = AbortSignal.any([interrupt, this.ballot.signal, node.closed]);
    const nodes = node.peers.group(term, "commit", this.members, signal);
    const startedAtMs = performance.now();
    try {
      // The old arrangement serves until every node has been told to commit.
      await nodes.barrier();
      if (node.serving) await unlessAborted(node.serving.stepper.pause(), signal);
      const pausedAtMs = performance.now();
      const { handover, groups, received } = await this.transfer(nodes, signal);
      await unlessAborted(this.ballot.voteYes(node.options.settings.collectiveTimeoutMs), interrupt);
      const tokensRecomputed = node.scheduler.tokensDisplaced + handover.tokensRecomputed;
      await this.cross(handover, groups);

      const now = performance.now();
      const [from, to, pauseMs] = [plan.from.layout, plan.to.layout, now - pausedAtMs];
      const totalMs = this.prepareMs + now - startedAtMs;
      if (from !== to) node.timings.switched({ from, to, strategy: plan.strategy, totalMs, pauseMs });
      const total = (field: keyof ReceivedBytes): number => sumOf(received, (rank) => rank[field]);
      return {
        prepareMs: this.prepareMs,
        pauseMs,
        weightBytesBetweenNodes: total("weightBytesBetweenNodes"),
        weightBytesWithinNode: total("weightBytesWithinNode"),
        kvBytes: total("kvBytes"),
        requestsMoved: handover.requestsMoved,
        tokensRecomputed,
      };
    } catch (error) {
      throw await this.recover(error);
    } finally {
      nodes.close();
      this.ballot.close();
    }
  }

  /** Tells the other nodes, and gives what was reserved back to the KV cache. */
  async abort(cause: unknown): Promise<void> {
    const { node } = this;
    await this.ballot.voteNo(cause);
    this.ballot.close();
    if (node.closed.aborted) return;
    await node.workers.call("abort", () => []);
    node.release();
  }

  private async transfer(
    nodes: ProcessGroup,
    signal: AbortSignal,
  ): Promise<{ handover: SequenceMigration; groups: AttentionGroup[]; received: ReceivedBytes[] }> {
    const { node, plan } = this;
    const [from, to] = [this.seat(plan.from), this.seat(plan.to)];
    if (cpSizeOf(from) > 1) this.assertHolds(to);
    const handover = new SequenceMigration(node.scheduler, nodes, from, to);
    await handover.open();
    const own = this.takenAtLanding(from, handover);
    const taken = cpSizeOf(to) > 1 ? (await nodes.allGatherJson(own)).flat() : own;
    const groups = this.move ? node.newGroups(this.move.to.grid, taken, plan.to) : [];
    await handover.negotiate(groups, node.options.settings.maxSequences * attentionTpSizeOf(to) * cpSizeOf(to));
    if (this.inPlace) {
      this.converting = true;
      if (node.serving) await unlessAborted(node.serving.stepper.close(), signal);
    }
    const pagesOf = (
      pages: SequenceMigration["oldPages"],
      grid: ParallelConfig,
      device: number,
    ): Map<string, number[]> => pages[Math.floor(device / attentionTpSizeOf(grid))] ?? new Map();
    const moved = node.workers.call("commit", (device) => [
      {
        runs: handover.runs,
        oldPages: pagesOf(handover.oldPages, from, device),
        newPages: pagesOf(handover.newPages, to, device),
      },
    ]);
    return { handover, groups, received: await unlessAborted(moved, signal) };
  }

  /** KV lands beside the old KV and, when overlapped, beside the old weights too, so that all of it can serve again. */
  private takenAtLanding(from: ParallelConfig, { oldPages }: SequenceMigration): Span[] {
    const { move, node } = this;
    const { memory } = node;
    if (!move) return [];
    const pages = new Set(oldPages.flatMap((runs) => [...runs.values()].flat()));
    const weights = this.inPlace ? [memory.weightSpan(move.to)] : move.reserved;
    return [...weights, memory.pastEnd, ...[...pages].map((page) => memory.pageSpan(from, page))];
  }

  /** Leaving `cp` would cut short, or drop, a sequence that needs the room of all its nodes. */
  private assertHolds(to: ParallelConfig): void {
    const { scheduler, serving } = this.node;
    const needed = scheduler.sequences.reduce((most, sequence) => Math.max(most, tokensNeeded(sequence)), 0);
    const longest = Math.min(needed, serving?.maxSequenceTokens ?? 0);
    const room = this.node.sequenceTokens(to);
    if (longest <= room) return;
    throw new Error(`a sequence needs ${longest} tokens, and ${to.layout} on ${to.nodes} nodes holds ${room}`);
  }

  private async cross(handover: SequenceMigration, groups: AttentionGroup[]): Promise<void> {
    const { node, plan, term, move } = this;
    await node.serving?.stepper.close();
    node.serving?.claims?.close();
    await node.workers.call("cross", () => [term.epoch]);
    node.peers.endpoint.retireBefore(term.epoch);
    handover.apply(groups);
    node.serving = undefined;
    if (move) node.serve(term, plan.to, move.to);
  }

  private async recover(error: unknown): Promise<unknown> {
    if (this.converting || !this.ballot.mayRollBack || this.node.closed.aborted) {
      await this.ballot.voteNo(error);
      return error;
    }
    await this.abort(error);
    return new RolledBack(messageOf(error), { cause: error });
  }

  private seat(arrangement: Arrangement): MappedParallelConfig {
    const seats = arrangement.members.map(({ instance }) =>
      this.members.findIndex((member) => member.instance === instance),
    );
    return { ...this.node.gridOf(arrangement), nodeIndexes: seats };
  }

  private strategy(): ReshardStrategy {
    const { strategy } = this.plan;
    if (strategy === "overlapped" || strategy === "inPlace") return strategy;
    throw new InputError(`the built-in engine switches overlapped or inPlace, not by ${strategy}`);
  }

  /** `tp` and `cp` have the same shards. */
  private get keepsWeights(): boolean {
    const { from, to } = this.plan;
    const sameMembers = [from, to].every(({ members }) => members.length === this.members.length);
    return sameMembers && [from.layout, to.layout].sort().join() === "cp,tp";
  }

  private get inPlace(): boolean {
    return this.strategy() === "inPlace" && !this.keepsWeights;
  }

  /** A node that joins puts its weights where the others will have theirs, since `cp` needs the same pages on all. */
  private async agreeOnMove(grid: ParallelConfig, signal: AbortSignal): Promise<WeightMove | undefined> {
    const { node, plan, term, members } = this;
    const { memory, serving, options } = node;
    const stays = isMemberOf(plan.to, options.self);
    if (stays) memory.assertFits(grid);
    const move = stays && serving ? this.chooseMove(serving.region, grid) : undefined;
    if (members.length === plan.from.members.length) return move;
    const nodes = node.peers.group(term, "ends", members, signal);
    const ends = await nodes.allGatherJson(move ? [move.to.end] : []).finally(() => nodes.close());
    const to: WeightRegion = { grid, end: ends.flat()[0] ?? "low" };
    return stays ? (move ?? { to, reserved: [memory.weightSpan(to)] }) : undefined;
  }

  private chooseMove(site: WeightRegion, grid: ParallelConfig): WeightMove {
    const { memory } = this.node;
    const strategy = this.strategy();
    if (this.keepsWeights) return { to: { ...site, grid }, reserved: [memory.weightSpan(site)] };
    if (memory.kvTokensDuring(site.grid, grid, strategy) === 0) {
      const remedy = strategy === "overlapped" ? "switch inPlace or raise it" : "raise it";
      throw new InputError(`memoryBytesPerDevice (${memory.bytes}) has no room for an ${strategy} switch; ${remedy}`);
    }
    return memory.planMove(site, grid, strategy);
  }
}
