import type { Group } from "../collective/types.js";
import {
  expertWays,
  type Grid,
  type GridLayout,
  gridLayouts,
  groupsPerNode,
  kvWays,
  ringSize,
} from "../parallel/layouts.js";
import type { Span } from "../parallel/placement.js";
import type { Arrangement } from "../protocol/unit.js";
import { systemClock } from "../support/clock.js";
import { at, range } from "../support/collections.js";
import { unlessAborted } from "../support/unless-aborted.js";
import { Claims } from "./claims.js";
import { Memory, type Site } from "./memory.js";
import type { Model } from "./model.js";
import type { BuiltinOptions } from "./options.js";
import { networkOf, type Peers } from "./peers.js";
import { PrefillModel } from "./prefill.js";
import type { Post, Term } from "./rank/orders.js";
import { Ranks } from "./rank/ranks.js";
import { AttentionGroup } from "./scheduler/attention-group.js";
import { PagePool } from "./scheduler/page-pool.js";
import { Scheduler } from "./scheduler/scheduler.js";
import { pageTokens } from "./scheduler/sequence.js";
import { Stepper } from "./stepper.js";
import type { Timings } from "./timings.js";

export interface Serving {
  arrangement: Arrangement;
  site: Site;
  stepper: Stepper;
  maxSequenceTokens: number;
  /** In `cp` on several nodes. */
  claims?: Claims;
}

/** A node's ranks and sequences, from a load or a join until it fails or leaves. */
export class Node {
  readonly memory: Memory;
  readonly ranks: Ranks;
  readonly prefill: PrefillModel;
  readonly scheduler = new Scheduler(systemClock);
  serving: Serving | undefined;
  private readonly closing = new AbortController();

  constructor(
    readonly options: BuiltinOptions,
    readonly model: Model,
    readonly peers: Peers,
    readonly timings: Timings,
    private readonly failed: (error: unknown) => void,
  ) {
    const { self, devices, settings, log } = options;
    this.memory = new Memory(model, devices, settings);
    this.prefill = new PrefillModel(model, settings);
    this.ranks = new Ranks({
      instance: self.instance,
      devices,
      rank: { model, arenaBytes: this.memory.bytes, timeoutMs: settings.collectiveTimeoutMs },
      network: networkOf(options),
      log,
      lost: failed,
    });
  }

  get closed(): AbortSignal {
    return this.closing.signal;
  }

  gridOf({ layout, members }: Arrangement): Grid {
    return { ...this.model.tuning, layout, nodes: members.length, devices: this.options.devices };
  }

  /** The layouts of a unit of this size that leave room for KV. */
  layoutsLike(grid: Grid): GridLayout[] {
    return gridLayouts.filter((layout) => this.memory.kvTokens({ ...grid, layout }) > 0);
  }

  /** The longest sequence in a layout. One that is not on a ring must fit whichever of the others a switch brings. */
  sequenceTokens(grid: Grid): number {
    const kvTokens = (layout: GridLayout): number => this.memory.kvTokens({ ...grid, layout });
    const onOneNode = this.layoutsLike(grid).filter((layout) => layout !== "cp");
    const capacities = ringSize(grid) > 1 ? [kvTokens("cp") * grid.nodes] : onOneNode.map(kvTokens);
    return Math.min(this.model.config.contextLength, ...capacities);
  }

  /** Whether a sequence is too long for the layout that serves, and would fit in `cp`. */
  needsCp(tokens: number): boolean {
    if (!this.serving || this.serving.site.grid.layout === "cp") return false;
    const { site, maxSequenceTokens } = this.serving;
    return tokens > maxSequenceTokens && tokens <= this.sequenceTokens({ ...site.grid, layout: "cp" });
  }

  /** The nodes whose sequences this one schedules. The first member of a `cp` unit has those of all. */
  fronts(arrangement: Arrangement): number {
    const nodes = ringSize(this.gridOf(arrangement));
    return nodes === 1 || at(arrangement.members, 0).instance === this.options.self.instance ? nodes : 0;
  }

  postFor(term: Term, { members }: Arrangement, site: Site, maxStepTokens: number): Post {
    const instances = members.map(({ instance }) => instance);
    return { term, grid: site.grid, instances, stageOffsets: this.memory.stageOffsets(site), maxStepTokens };
  }

  async load(modelPath: string, term: Term, arrangement: Arrangement, maxStepTokens: number): Promise<void> {
    const site: Site = { grid: this.gridOf(arrangement), end: "low" };
    this.memory.assertFits(site.grid);
    const post = this.postFor(term, arrangement, site, maxStepTokens);
    await this.ranks.call("load", () => [modelPath, post]);
    this.scheduler.groups = this.newGroups(site.grid, [], arrangement);
    this.serve(term, arrangement, site);
  }

  /** Empty attention groups, whose pages avoid `taken`. */
  newGroups(grid: Grid, taken: Span[], arrangement = this.serving?.arrangement): AttentionGroup[] {
    const { maxSequences, maxBatchTokens, prefixCache } = this.options.settings;
    const nodes = arrangement ? this.fronts(arrangement) : 1;
    const ranks = kvWays(grid) * nodes;
    const options = { sequences: maxSequences * ranks, batchTokens: maxBatchTokens * ranks, nodes, prefixCache };
    const pages = this.memory.pages(grid, taken);
    return range(nodes > 0 ? groupsPerNode(grid) : 0).map(() => new AttentionGroup(new PagePool(pages), options));
  }

  /** Starts stepping. The ranks and the scheduler must be in this arrangement already. */
  serve(term: Term, arrangement: Arrangement, site: Site): void {
    const { grid } = site;
    const { model, scheduler, timings, prefill, options } = this;
    const nodes = (purpose: string): Group => this.peers.group(term, purpose, arrangement.members);
    const claims = ringSize(grid) > 1 ? new Claims(nodes("claims"), () => stepper.wake()) : undefined;
    const inLockstep = expertWays(model.config, grid) > grid.devices;
    const stepper: Stepper = new Stepper({
      grid,
      ranks: this.ranks,
      clock: systemClock,
      nodes: inLockstep ? nodes("lockstep") : undefined,
      ring: claims && nodes("conductor"),
      ready: claims && (() => claims.settle((taken, lasting) => this.avoidOnRing(serving, taken, lasting))),
      next: () => scheduler.next()?.map((batch) => (claims ? { ...batch, ring: prefill.ringFor(grid, batch) } : batch)),
      accept(batches, drawn) {
        const updates = scheduler.accept(batches, drawn, serving.maxSequenceTokens);
        if (updates.length > 0) options.listener.tokens(updates);
      },
      // A model without experts steps node by node even in `ep`, where the batch is reported for the unit.
      decoded: (batch, ...rest) =>
        timings.decoded(grid, grid.layout === "ep" && !inLockstep ? batch * grid.nodes : batch, ...rest),
      prefilled: (batches, stepMs) => prefill.observe(grid, batches, stepMs),
      failed: this.failed,
    });
    const serving: Serving = { arrangement, site, stepper, claims, maxSequenceTokens: this.sequenceTokens(grid) };
    this.serving = serving;
    this.release();
  }

  /** Between two steps, moves KV out of the memory that a switch needs. */
  async reserve(taken: Span[], signal: AbortSignal): Promise<void> {
    if (!this.serving) return;
    const { stepper, site, claims } = this.serving;
    if (claims) return unlessAborted(claims.claim([...taken, this.memory.beyond]), signal);
    const moveOut = (): Promise<unknown> => {
      signal.throwIfAborted();
      const copies = this.scheduler.confineTo(this.memory.pages(site.grid, taken));
      return this.ranks.call("copyPages", (device) => [at(copies, Math.floor(device / kvWays(site.grid)))]);
    };
    await unlessAborted(stepper.between(moveOut), signal);
  }

  /** Lets KV use everything but the weights that serve, and goes on stepping. */
  release(): void {
    if (!this.serving) return;
    const { stepper, site, claims } = this.serving;
    const weights = this.memory.weights(site);
    // What an earlier switch or weight update displaced is no cost of the next switch.
    this.scheduler.tokensDisplaced = 0;
    // If the leader is not reached, KV only stays out of more than it need.
    if (claims) claims.claim([weights, this.memory.beyond]).catch(() => {});
    else for (const { pool } of this.scheduler.groups) pool.confineTo(this.memory.pages(site.grid, [weights]));
    stepper.resume();
  }

  async close(cause: unknown = new Error("the engine has stopped")): Promise<void> {
    this.closing.abort(cause);
    this.serving?.claims?.close();
    await Promise.all([this.serving?.stepper.close(), this.ranks.close()]);
  }

  private async avoidOnRing(serving: Serving, taken: Span[], lasting: Span[]): Promise<void> {
    const { grid } = serving.site;
    const room = this.memory.pages(grid, lasting).length * pageTokens * grid.nodes;
    serving.maxSequenceTokens = Math.min(serving.maxSequenceTokens, room);
    const [copies = []] = this.scheduler.confineTo(this.memory.pages(grid, taken));
    if (copies.length > 0) await serving.stepper.execute([{ copies, chunks: [] }]);
  }
}
