import type { Group } from "../../collective/types.js";
import { type Grid, type SeatedGrid, sliceWays } from "../../parallel/layouts.js";
import { RolledBack } from "../../protocol/engine.js";
import type { SwitchFigures } from "../../protocol/reports.js";
import type { Arrangement, Member, SwitchPlan } from "../../protocol/unit.js";
import { sumOf } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { Move, ReshardStrategy, Site } from "../memory.js";
import type { Node } from "../node.js";
import type { Received, SwitchOrder, Term } from "../rank/orders.js";
import type { AttentionGroup } from "../scheduler/attention-group.js";
import { unlessAborted } from "../unless-aborted.js";
import { Ballot } from "./ballot.js";
import { Handover } from "./handover.js";

/** The members of either side, in the same order on every node. */
export function participantsOf({ from, to }: SwitchPlan): Member[] {
  return [...new Map([...from.members, ...to.members].map((member) => [member.instance, member])).values()];
}

export function includes({ members }: Arrangement, { instance }: Member): boolean {
  return members.some((member) => member.instance === instance);
}

/** One node's part in one switch. */
export class Switchover {
  private readonly members: Member[];
  private readonly ballot: Ballot;
  /** Absent on a node that leaves. */
  private move: Move | undefined;
  private prepareMs = 0;
  /** In place, the old weights are gone from the moment that the conversion starts. */
  private converting = false;

  constructor(
    private readonly node: Node,
    private readonly plan: SwitchPlan,
    private readonly term: Term,
  ) {
    this.members = participantsOf(plan);
    this.ballot = new Ballot(node.peers.group(term, "ballot", this.members), this.members);
  }

  async prepare(maxStepTokens: number, interrupt: AbortSignal): Promise<void> {
    const { node, plan, term, members } = this;
    const startedAtMs = performance.now();
    try {
      const [from, to] = [this.seat(plan.from), this.seat(plan.to)];
      const strategy = this.strategy();
      this.move = includes(plan.to, node.options.self) ? this.chooseMove(to, strategy) : undefined;
      const order: SwitchOrder = {
        term,
        instances: members.map(({ instance }) => instance),
        from,
        to,
        post: this.move && node.postFor(term, plan.to, this.move.to, maxStepTokens),
        inPlace: strategy === "inPlace",
        slideTo: this.move?.slideTo,
      };
      const signal = AbortSignal.any([interrupt, this.ballot.signal]);
      if (this.move) await node.reserve(this.move.reserved, signal);
      await unlessAborted(
        node.ranks.call("prepare", () => [order]),
        signal,
      );
      this.prepareMs = performance.now() - startedAtMs;
    } catch (error) {
      await this.abort(error);
      throw error;
    }
  }

  async commit(interrupt: AbortSignal): Promise<SwitchFigures> {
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
      await unlessAborted(this.ballot.agree(node.options.settings.collectiveTimeoutMs), interrupt);
      await this.cross(handover, groups);

      const now = performance.now();
      const [from, to, pauseMs] = [plan.from.layout, plan.to.layout, now - pausedAtMs];
      const totalMs = this.prepareMs + now - startedAtMs;
      if (from !== to) node.timings.switched({ from, to, strategy: plan.strategy, totalMs, pauseMs });
      const total = (field: keyof Received): number => sumOf(received, (rank) => rank[field]);
      return {
        prepareMs: this.prepareMs,
        pauseMs,
        weightBytesBetweenNodes: total("weightBytesBetweenNodes"),
        weightBytesWithinNode: total("weightBytesWithinNode"),
        kvBytes: total("kvBytes"),
        requestsMoved: handover.requestsMoved,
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
    await this.ballot.object(cause);
    this.ballot.close();
    if (node.closed.aborted) return;
    await node.ranks.call("abort", () => []);
    node.release();
  }

  private async transfer(
    nodes: Group,
    signal: AbortSignal,
  ): Promise<{ handover: Handover; groups: AttentionGroup[]; received: Received[] }> {
    const { node, plan } = this;
    const [from, to] = [node.gridOf(plan.from), node.gridOf(plan.to)];
    const handover = new Handover(node.scheduler, nodes);
    const groups = this.move ? this.landingGroups(this.move, from, handover) : [];
    await handover.negotiate(groups, node.options.settings.maxSequences * sliceWays(to));
    if (plan.strategy === "inPlace") {
      this.converting = true;
      if (node.serving) await unlessAborted(node.serving.stepper.close(), signal);
    }
    const pagesOf = (pages: Handover["oldPages"], grid: Grid, device: number): Map<string, number[]> =>
      pages[Math.floor(device / sliceWays(grid))] ?? new Map();
    const moved = node.ranks.call("commit", (device) => [
      {
        from: handover.from,
        to: handover.to,
        oldPages: pagesOf(handover.oldPages, from, device),
        newPages: pagesOf(handover.newPages, to, device),
      },
    ]);
    return { handover, groups, received: await unlessAborted(moved, signal) };
  }

  /** KV lands beside the old KV and, when overlapped, beside the old weights too, so that all of it can serve again. */
  private landingGroups({ to, reserved }: Move, from: Grid, { oldPages }: Handover): AttentionGroup[] {
    const { memory } = this.node;
    const oldKv = oldPages.flatMap((runs) => [...runs.values()].flat().map((page) => memory.pageSpan(from, page)));
    const weights = this.plan.strategy === "inPlace" ? [memory.weights(to)] : reserved;
    return this.node.newGroups(to.grid, [...weights, ...oldKv]);
  }

  private async cross(handover: Handover, groups: AttentionGroup[]): Promise<void> {
    const { node, plan, term, move } = this;
    await node.serving?.stepper.close();
    await node.ranks.call("cross", () => [term.epoch]);
    node.peers.endpoint.retireBefore(term.epoch);
    handover.settle(groups);
    node.serving = undefined;
    if (move) node.serve(term, plan.to, move.to);
  }

  private async recover(error: unknown): Promise<unknown> {
    if (this.converting || !this.ballot.mayGoBack || this.node.closed.aborted) {
      await this.ballot.object(error);
      return error;
    }
    await this.abort(error);
    return new RolledBack(messageOf(error), { cause: error });
  }

  private seat(arrangement: Arrangement): SeatedGrid {
    const seats = arrangement.members.map(({ instance }) =>
      this.members.findIndex((member) => member.instance === instance),
    );
    return { ...this.node.gridOf(arrangement), seats };
  }

  private strategy(): ReshardStrategy {
    const { strategy } = this.plan;
    if (strategy === "overlapped" || strategy === "inPlace") return strategy;
    throw new InputError(`the built-in engine switches overlapped or inPlace, not by ${strategy}`);
  }

  private chooseMove(grid: Grid, strategy: ReshardStrategy): Move {
    const { memory, serving } = this.node;
    memory.assertFits(grid);
    if (!serving) {
      const to: Site = { grid, end: "low" };
      return { to, reserved: [memory.weights(to)] };
    }
    if (memory.kvTokensDuring(serving.site.grid, grid, strategy) === 0) {
      const remedy = strategy === "overlapped" ? "switch inPlace or raise it" : "raise it";
      throw new InputError(`memoryBytesPerDevice (${memory.bytes}) has no room for an ${strategy} switch; ${remedy}`);
    }
    return memory.move(serving.site, grid, strategy);
  }
}
