import { expertWays, type Grid, type GridLayout, gridLayouts, groupsPerNode, sliceWays } from "../parallel/layouts.js";
import type { Span } from "../parallel/placement.js";
import type { Arrangement } from "../protocol/unit.js";
import { systemClock } from "../support/clock.js";
import { at, range } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { Memory, type Site } from "./memory.js";
import type { Model } from "./model.js";
import type { BuiltinOptions } from "./options.js";
import { networkOf, type Peers } from "./peers.js";
import type { Post, Term } from "./rank/orders.js";
import { Ranks } from "./rank/ranks.js";
import { AttentionGroup } from "./scheduler/attention-group.js";
import { PagePool } from "./scheduler/page-pool.js";
import { Scheduler } from "./scheduler/scheduler.js";
import { Stepper } from "./stepper.js";
import type { Timings } from "./timings.js";
import { unlessAborted } from "./unless-aborted.js";

export interface Serving {
  arrangement: Arrangement;
  site: Site;
  stepper: Stepper;
  maxSequenceTokens: number;
}

/** A node's ranks and sequences, from a load or a join until it fails or leaves. */
export class Node {
  readonly memory: Memory;
  readonly ranks: Ranks;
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
    this.ranks = new Ranks({
      instance: self.instance,
      devices,
      rank: { model, arenaBytes: this.memory.bytes, timeoutMs: settings.collectiveTimeoutMs },
      network: networkOf(options),
      logLevel: log.level,
      lost: failed,
    });
  }

  get closed(): AbortSignal {
    return this.closing.signal;
  }

  gridOf({ layout, members }: Arrangement): Grid {
    const known = gridLayouts.find((name) => name === layout);
    if (!known) throw new InputError(`the built-in engine runs ${gridLayouts.join(" and ")}, not ${layout}`);
    return { ...this.model.tuning, layout: known, nodes: members.length, devices: this.options.devices };
  }

  /** The layouts of a unit of this size that leave room for KV. */
  layoutsLike(grid: Grid): GridLayout[] {
    return gridLayouts.filter((layout) => this.memory.kvTokens({ ...grid, layout }) > 0);
  }

  postFor(term: Term, { members }: Arrangement, site: Site, maxStepTokens: number): Post {
    const instances = members.map(({ instance }) => instance);
    return { term, grid: site.grid, instances, stageOffsets: this.memory.stageOffsets(site), maxStepTokens };
  }

  async load(term: Term, arrangement: Arrangement, maxStepTokens: number): Promise<void> {
    const site: Site = { grid: this.gridOf(arrangement), end: "low" };
    this.memory.assertFits(site.grid);
    const post = this.postFor(term, arrangement, site, maxStepTokens);
    await this.ranks.call("load", () => [this.options.modelPath, post]);
    this.scheduler.groups = this.newGroups(site.grid, []);
    this.serve(term, arrangement, site);
  }

  /** Empty attention groups, whose pages avoid `taken`. */
  newGroups(grid: Grid, taken: Span[]): AttentionGroup[] {
    const { maxSequences, maxBatchTokens } = this.options.settings;
    const limits = { sequences: maxSequences * sliceWays(grid), batchTokens: maxBatchTokens * sliceWays(grid) };
    const pages = this.memory.pages(grid, taken);
    return range(groupsPerNode(grid)).map(() => new AttentionGroup(new PagePool(pages), limits));
  }

  /** Starts stepping. The ranks and the scheduler must be in this arrangement already. */
  serve(term: Term, arrangement: Arrangement, site: Site): void {
    const { grid } = site;
    const { model, memory, scheduler, timings, options } = this;
    // A sequence must fit whichever layout a switch brings.
    const capacities = this.layoutsLike(grid).map((layout) => memory.kvTokens({ ...grid, layout }));
    const maxSequenceTokens = Math.min(model.config.contextLength, ...capacities);
    const inLockstep = expertWays(model.config, grid) > grid.devices;
    const stepper = new Stepper({
      grid,
      ranks: this.ranks,
      clock: systemClock,
      nodes: inLockstep ? this.peers.group(term, "lockstep", arrangement.members) : undefined,
      next: () => scheduler.next(),
      accept(batches, drawn) {
        const updates = scheduler.accept(batches, drawn, maxSequenceTokens);
        if (updates.length > 0) options.listener.tokens(updates);
      },
      // A model without experts steps node by node even in `ep`, where the batch is reported for the unit.
      decoded: (batch, ...rest) =>
        timings.decoded(grid, grid.layout === "ep" && !inLockstep ? batch * grid.nodes : batch, ...rest),
      failed: this.failed,
    });
    this.serving = { arrangement, site, stepper, maxSequenceTokens };
    this.release();
  }

  /** Between two steps, moves KV out of the memory that a switch needs. */
  async reserve(taken: Span[], signal: AbortSignal): Promise<void> {
    if (!this.serving) return;
    const { stepper, site } = this.serving;
    await unlessAborted(stepper.pause(), signal);
    const copies = this.scheduler.confineTo(this.memory.pages(site.grid, taken));
    await this.ranks.call("copyPages", (device) => [at(copies, Math.floor(device / sliceWays(site.grid)))]);
    stepper.resume();
  }

  /** Lets KV use everything but the weights that serve, and goes on stepping. */
  release(): void {
    if (!this.serving) return;
    const { stepper, site } = this.serving;
    const pages = this.memory.pages(site.grid, [this.memory.weights(site)]);
    for (const { pool } of this.scheduler.groups) pool.confineTo(pages);
    stepper.resume();
  }

  async close(cause: unknown = new Error("the engine has stopped")): Promise<void> {
    this.closing.abort(cause);
    await Promise.all([this.serving?.stepper.close(), this.ranks.close()]);
  }
}
