import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { attentionTpSizeOf, cpSizeOf, type MappedParallelConfig } from "../../model/layouts.js";
import { RolledBack } from "../../protocol/engine.js";
import type { SwitchStats } from "../../protocol/reports.js";
import { type Arrangement, isMemberOf, type Member, participantsOf, type SwitchPlan } from "../../protocol/unit.js";
import { unlessAborted } from "../../support/async.js";
import { sumOf } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { ReshardStrategy, WeightMove, WeightRegion } from "../memory/memory-map.js";
import type { EngineNode } from "../node.js";
import type { GroupScope } from "../worker/context.js";
import type { RankSwitchPlan, ReceivedBytes } from "../worker/rank-switch.js";
import { CommitVote } from "./commit-vote.js";
import { SequenceMigration } from "./sequence-migration.js";

/**
 * One node's part in a layout switch. Every node of the old and of the new layout runs it, as a two-phase commit.
 *
 * `prepare` runs while the old layout serves:
 *  1. Choose where the new weights go in each rank's arena, and move KV out of that memory.
 *  2. The ranks copy the new layout's shards from one another (`RankSwitch.prepare`). `inPlace` does it in step 5.
 *
 * `commit` is the pause that clients see:
 *  3. Wait until every node has been told to commit, and stop scheduling.
 *  4. Agree on which node and attention group takes each sequence (`SequenceMigration`).
 *  5. The ranks move the KV (`RankSwitch.commit`).
 *  6. Vote (`CommitVote`).
 *  7. Swap in the new model runners and sequences, and start a new `EngineCore`.
 *
 * A failure before this node's yes, or a no from another, rolls back to the old layout, unless weights were already
 * overwritten in place. After any other failure the node must load again.
 */
export class NodeSwitch {
  private readonly members: Member[];
  private readonly from: MappedParallelConfig;
  private readonly to: MappedParallelConfig;
  private readonly vote: CommitVote;
  /** Absent on a node that leaves. */
  private move: WeightMove | undefined;
  private prepareMs = 0;
  private oldWeightsLost = false;

  constructor(
    private readonly node: EngineNode,
    private readonly plan: SwitchPlan,
    private readonly scope: GroupScope,
  ) {
    const members = participantsOf(plan);
    const mapped = (side: Arrangement): MappedParallelConfig => ({
      ...node.parallelConfigOf(side),
      nodeIndexes: side.members.map(({ instance }) => members.findIndex((member) => member.instance === instance)),
    });
    this.members = members;
    this.from = mapped(plan.from);
    this.to = mapped(plan.to);
    this.vote = new CommitVote(node.peers.group(scope, "ballot", members), members);
  }

  async prepare(maxStepTokens: number, interrupt: AbortSignal): Promise<void> {
    const { node, plan, scope, from, to } = this;
    const startedAtMs = performance.now();
    try {
      const signal = AbortSignal.any([interrupt, this.vote.signal]);
      const move = await this.placeNewWeights(signal);
      this.move = move;
      const rankPlan: RankSwitchPlan = {
        scope,
        instances: this.members.map(({ instance }) => instance),
        from,
        to,
        assignment: move && node.assignmentFor(scope, plan.to, move.to, maxStepTokens),
        inPlace: this.inPlace,
        keepsWeights: this.keepsWeights,
        slideTo: move?.slideTo,
      };
      if (move) await node.core?.reserve(move.reserved, signal);
      const prepared = node.workers.call("prepareSwitch", () => [rankPlan]);
      await unlessAborted(prepared, signal);
      this.prepareMs = performance.now() - startedAtMs;
    } catch (error) {
      await this.abort(error);
      throw error;
    }
  }

  async commit(interrupt: AbortSignal): Promise<SwitchStats> {
    const { node, plan, vote, prepareMs } = this;
    const signal = AbortSignal.any([interrupt, vote.signal, node.closed]);
    const nodes = node.peers.group(this.scope, "commit", this.members, signal);
    const startedAtMs = performance.now();
    try {
      await nodes.barrier();
      if (node.core) await unlessAborted(node.core.pause(), signal);
      const pausedAtMs = performance.now();
      const migration = await this.planMigration(nodes);
      const received = await this.transfer(migration, signal);
      await unlessAborted(vote.voteYes(node.options.settings.collectiveTimeoutMs), interrupt);
      const tokensRecomputed = node.scheduler.tokensDisplaced + migration.tokensRecomputed;
      await this.finish(migration);

      const now = performance.now();
      const [from, to, pauseMs] = [plan.from.layout, plan.to.layout, now - pausedAtMs];
      const totalMs = prepareMs + now - startedAtMs;
      if (from !== to) node.timings.switched({ from, to, strategy: plan.strategy, totalMs, pauseMs });
      return { prepareMs, pauseMs, ...received, requestsMoved: migration.requestsMoved, tokensRecomputed };
    } catch (error) {
      if (this.oldWeightsLost || !vote.mayRollBack || node.closed.aborted) {
        await vote.voteNo(error);
        throw error;
      }
      await this.abort(error);
      throw new RolledBack(messageOf(error), { cause: error });
    } finally {
      nodes.close();
      vote.close();
    }
  }

  /** Rolls back: tells the other nodes, gives the reserved memory back to the KV cache, and serves on. */
  async abort(cause: unknown): Promise<void> {
    const { node, vote } = this;
    await vote.voteNo(cause);
    vote.close();
    if (node.closed.aborted) return;
    await node.workers.call("abortSwitch", () => []);
    node.core?.resume();
  }

  /** Step 1. A node that joins uses the same end of its arena as the others, as `cp` needs the same pages on all. */
  private async placeNewWeights(signal: AbortSignal): Promise<WeightMove | undefined> {
    const { node, plan, members } = this;
    const { memory, core, options } = node;
    const stays = isMemberOf(plan.to, options.self);
    if (stays) memory.assertFits(this.to);
    const move = stays && core ? this.planMove(core.region) : undefined;
    if (members.length === plan.from.members.length) return move;
    const nodes = node.peers.group(this.scope, "ends", members, signal);
    const ends = await nodes.allGatherJson(move ? [move.to.end] : []).finally(() => nodes.close());
    const to: WeightRegion = { parallel: this.to, end: ends.flat()[0] ?? "low" };
    return stays ? (move ?? { to, reserved: [memory.weightSpan(to)] }) : undefined;
  }

  private planMove(region: WeightRegion): WeightMove {
    const { node, strategy, to } = this;
    const { memory } = node;
    if (this.keepsWeights) return { to: { ...region, parallel: to }, reserved: [memory.weightSpan(region)] };
    if (memory.kvTokensDuring(region.parallel, to, strategy) === 0) {
      const remedy = strategy === "overlapped" ? "switch inPlace or raise it" : "raise it";
      throw new InputError(`memoryBytesPerDevice (${memory.bytes}) has no room for an ${strategy} switch; ${remedy}`);
    }
    return memory.planMove(region, to, strategy);
  }

  /** Step 4. New KV avoids the old KV and, unless in place, the old weights, so that a rollback finds them intact. */
  private async planMigration(nodes: ProcessGroup): Promise<SequenceMigration> {
    const { node, plan, move, from, to } = this;
    const { memory } = node;
    if (cpSizeOf(from) > 1) this.assertSequencesFit();
    const migration = new SequenceMigration(node.scheduler, nodes, from, to);
    const oldPages = await migration.pagesInUse();
    const weights = move && (this.inPlace ? [memory.weightSpan(move.to)] : move.reserved);
    const own = weights ? [...weights, memory.pastEnd, ...oldPages.map((page) => memory.pageSpan(from, page))] : [];
    const taken = cpSizeOf(to) > 1 ? (await nodes.allGatherJson(own)).flat() : own;
    const groups = move ? node.newGroups(to, taken, plan.to) : [];
    await migration.negotiate(groups, node.options.settings.maxSequences * attentionTpSizeOf(to) * cpSizeOf(to));
    return migration;
  }

  /** Leaving `cp` would cut short, or drop, a sequence that needs the memory of all its nodes. */
  private assertSequencesFit(): void {
    const { node, to } = this;
    const [longest, room] = [node.longestSequenceTokens, node.sequenceTokens(to)];
    if (longest <= room) return;
    throw new Error(`a sequence needs ${longest} tokens, and ${to.layout} on ${to.nodes} nodes holds ${room}`);
  }

  /** Step 5. Returns the bytes that this node's ranks have received in the whole switch. */
  private async transfer(migration: SequenceMigration, signal: AbortSignal): Promise<ReceivedBytes> {
    const { core, workers } = this.node;
    if (this.inPlace) {
      this.oldWeightsLost = true;
      if (core) await unlessAborted(core.close(), signal);
    }
    const committed = workers.call("commitSwitch", (device) => [migration.planFor(device)]);
    const byRank = await unlessAborted(committed, signal);
    return {
      weightBytesBetweenNodes: sumOf(byRank, (rank) => rank.weightBytesBetweenNodes),
      weightBytesWithinNode: sumOf(byRank, (rank) => rank.weightBytesWithinNode),
      kvBytes: sumOf(byRank, (rank) => rank.kvBytes),
    };
  }

  /** Step 7. */
  private async finish(migration: SequenceMigration): Promise<void> {
    const { node, plan, scope, move } = this;
    await node.core?.close();
    await node.workers.call("finishSwitch", () => [scope.epoch]);
    node.peers.communicator.retireBefore(scope.epoch);
    migration.apply();
    node.core = undefined;
    if (move) node.serve(scope, plan.to, move.to);
  }

  private get strategy(): ReshardStrategy {
    const { strategy } = this.plan;
    if (strategy === "overlapped" || strategy === "inPlace") return strategy;
    throw new InputError(`the built-in engine switches overlapped or inPlace, not by ${strategy}`);
  }

  /** On the same nodes, `tp` and `cp` have the same shards, so only KV moves. */
  private get keepsWeights(): boolean {
    const { from, to, members } = this;
    const sameMembers = from.nodes === members.length && to.nodes === members.length;
    return sameMembers && [from.layout, to.layout].sort().join() === "cp,tp";
  }

  private get inPlace(): boolean {
    return this.strategy === "inPlace" && !this.keepsWeights;
  }
}
