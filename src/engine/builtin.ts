import { type Engine, type HeldSample, type LoadOptions, RolledBack } from "../protocol/engine.js";
import { type GenerationId, type GenerationRequest, outputNeeded } from "../protocol/generation.js";
import type { EngineCapabilities, EngineSignals, SwitchStats } from "../protocol/reports.js";
import { type Arrangement, isMemberOf, participantsOf, type SwitchPlan } from "../protocol/unit.js";
import { unlessAborted } from "../support/async.js";
import { systemClock } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import type { BuiltinOptions, ModelInfo } from "./config.js";
import { UnitPeers } from "./executor/peers.js";
import { EngineNode } from "./node.js";
import { calibrate } from "./profiling/calibrate.js";
import { Timings } from "./profiling/timings.js";
import { capabilitiesOf, ExpertLoadGauge, signalsOf } from "./reports.js";
import { createSequences, type Sequence, sequenceLength, validateGeneration } from "./scheduler/sequence.js";
import { NodeSwitch } from "./switch/node-switch.js";
import { readModelInfo } from "./tuning.js";
import { BuiltinWeightUpdater } from "./weights/updater.js";
import type { RankStats } from "./worker/model-runner.js";

/** Nodes read a checkpoint at different speeds, so they wait for each other longer than in a step. */
const loadTimeoutFactor = 20;

/**
 * The engine that runs inside the agent. The main thread schedules (core.ts), and a worker thread for each device runs
 * the model (worker/). This class admits requests, and owns the node through loads and switches (switch/).
 */
export class BuiltinEngine implements Engine {
  readonly updater = new BuiltinWeightUpdater(() => this.node);
  private readonly expertGauge = new ExpertLoadGauge();
  private readonly timings = new Timings();
  private peers: Promise<UnitPeers> | undefined;
  private node: EngineNode | undefined;
  private loading = false;
  private nodeSwitch: NodeSwitch | undefined;
  /** Present during a commit. It collects cancellations, whose sequences may still be on their way to this node. */
  private commitCancels: Parameters<Engine["cancel"]>[] | undefined;
  private stopping: Promise<unknown> = Promise.resolve();
  /** Resolves when every prepare, commit and abort so far has ended. */
  private switching: Promise<unknown> = Promise.resolve();

  constructor(private readonly options: BuiltinOptions) {}

  capabilities(): EngineCapabilities {
    return capabilitiesOf(this.node);
  }

  signals(): EngineSignals {
    const expertRows = this.expertGauge.read(this.node);
    return { ...signalsOf(this.node, this.timings), ...(expertRows && { expertRows }) };
  }

  async load(to: Arrangement, options: LoadOptions, interrupt: AbortSignal): Promise<void> {
    const { settings } = this.options;
    const modelPath = options.weights?.path ?? this.options.modelPath;
    const scope = { epoch: to.epoch, attempt: 0 };
    await this.dropNode();
    this.loading = true;
    try {
      const model = await readModelInfo(modelPath, this.options.devices, settings);
      const peers = await unlessAborted(this.connect(), interrupt);
      peers.communicator.retireBefore(to.epoch);
      const { maxStepTokens } = await peers.handshake(scope, to.members, model, interrupt);
      const node = this.startNode(model, peers);
      const signal = AbortSignal.any([interrupt, node.closed]);
      await unlessAborted(node.load(modelPath, scope, to, maxStepTokens), signal);
      const nodes = peers.group(scope, "load", to.members, signal);
      await nodes.barrier({ timeoutMs: loadTimeoutFactor * settings.collectiveTimeoutMs });
      if (options.calibrate) await unlessAborted(calibrate(node, nodes, maxStepTokens, signal), signal);
      nodes.close();
    } catch (error) {
      await this.dropNode();
      throw error;
    } finally {
      this.loading = false;
    }
  }

  /** Waits for earlier switches: one that is still rolling back would hand the memory reserved here back to KV. */
  prepare(plan: SwitchPlan, signal: AbortSignal): Promise<void> {
    return this.track(unlessAborted(this.switching, signal).then(() => this.prepareSwitch(plan, signal)));
  }

  commit(signal: AbortSignal): Promise<SwitchStats> {
    return this.track(this.commitSwitch(signal));
  }

  abort(): Promise<void> {
    return this.track(this.abortSwitch());
  }

  submit(generation: GenerationRequest): void {
    const { node, options } = this;
    const { id, promptTokenIds, samples } = generation;
    const refuse = (retry: boolean, message: string): void => options.listener.refused([{ id, retry, message }]);
    const committing = this.commitCancels !== undefined;
    if (!node || this.loading || !(node.core || committing)) {
      refuse(true, "this node holds no weights yet");
      return;
    }
    const { vocabSize, contextLength } = node.model.config;
    const maxSequenceTokens = node.core?.maxSequenceTokens ?? contextLength;
    const invalid = validateGeneration(generation, vocabSize, maxSequenceTokens);
    const generated = Math.max(0, ...samples.map(({ tokenIds }) => tokenIds.length));
    // During a commit the layout is about to change, so `refuseUnservable` makes the first two checks after it.
    if (!committing && node.core && node.scheduledNodes(node.core.arrangement) === 0) {
      refuse(true, "in cp, the unit's first node takes all requests");
    } else if (!committing && node.needsCp(promptTokenIds.length + outputNeeded(generation, generated))) {
      refuse(true, "a sequence holds too few tokens for this request, except in cp");
    } else if (invalid) refuse(false, invalid);
    else if (node.scheduler.waiting.length >= options.settings.maxWaiting) refuse(true, "this node's queue is full");
    else {
      const { sequences, ended } = createSequences(generation, maxSequenceTokens, systemClock.now());
      node.scheduler.enqueue(sequences);
      node.core?.wake();
      if (ended.length > 0) options.listener.tokens(ended);
    }
  }

  cancel(id: GenerationId, sample?: number): void {
    this.commitCancels?.push([id, sample]);
    this.node?.scheduler.cancel(id, sample);
    this.node?.core?.wake();
  }

  held(): HeldSample[] {
    return this.sequences.map(({ id, sample, output }) => ({ id, sample, tokens: output.length }));
  }

  /** For each device, the SHA-256 of every shard that it holds. */
  async shardDigests(): Promise<Record<string, string>[]> {
    return (await this.node?.workers.call("digests", () => [])) ?? [];
  }

  /** For each device, what it has done since the last load or switch. */
  async rankStats(): Promise<RankStats[]> {
    return (await this.node?.workers.call("stats", () => [])) ?? [];
  }

  async close(): Promise<void> {
    await this.dropNode();
    const peers = await this.peers?.catch(() => undefined);
    this.peers = undefined;
    await peers?.communicator.close();
  }

  private get sequences(): Sequence[] {
    return this.node?.scheduler.sequences ?? [];
  }

  private track<T>(work: Promise<T>): Promise<T> {
    this.switching = Promise.allSettled([this.switching, work]).then(() => {});
    return work;
  }

  private async prepareSwitch(plan: SwitchPlan, signal: AbortSignal): Promise<void> {
    await this.abortSwitch();
    if (isMemberOf(plan.from, this.options.self)) this.assertServes(plan.from);
    else await this.dropNode();
    const scope = { epoch: plan.to.epoch, attempt: 0 };
    try {
      const peers = await unlessAborted(this.connect(), signal);
      const { model, maxStepTokens } = await peers.handshake(scope, participantsOf(plan), this.node?.model, signal);
      if (isMemberOf(plan.from, this.options.self)) this.assertServes(plan.from);
      const nodeSwitch = new NodeSwitch(this.node ?? this.startNode(model, peers), plan, scope);
      await nodeSwitch.prepare(maxStepTokens, signal);
      this.nodeSwitch = nodeSwitch;
    } catch (error) {
      await this.dropUnlessServing();
      throw error;
    }
  }

  private async commitSwitch(signal: AbortSignal): Promise<SwitchStats> {
    const { nodeSwitch } = this;
    if (!nodeSwitch) throw new (this.node ? RolledBack : Error)("no switch is prepared");
    this.nodeSwitch = undefined;
    const cancels: Parameters<Engine["cancel"]>[] = [];
    this.commitCancels = cancels;
    try {
      const stats = await nodeSwitch.commit(signal);
      for (const [id, sample] of cancels) this.node?.scheduler.cancel(id, sample);
      this.refuseUnservable();
      return stats;
    } catch (error) {
      if (!(error instanceof RolledBack)) await this.dropNode();
      throw error;
    } finally {
      this.commitCancels = undefined;
      await this.dropUnlessServing();
    }
  }

  private async abortSwitch(): Promise<void> {
    const { nodeSwitch } = this;
    if (!nodeSwitch) return;
    this.nodeSwitch = undefined;
    await nodeSwitch.abort(new Error("it was told to abort"));
    await this.dropUnlessServing();
  }

  private connect(): Promise<UnitPeers> {
    this.peers ??= UnitPeers.open(this.options).catch((error: unknown) => {
      this.peers = undefined;
      throw error;
    });
    return this.peers;
  }

  private startNode(model: ModelInfo, peers: UnitPeers): EngineNode {
    const node = new EngineNode(this.options, model, peers, this.timings, (error) => {
      if (this.node !== node) return;
      const wasServing = node.core && !this.loading;
      void this.dropNode(error);
      if (wasServing) this.options.listener.failed(error instanceof Error ? error : new Error(messageOf(error)));
    });
    this.node = node;
    return node;
  }

  /** A `tp` node needs none of its peers, so a switch may leave out those that have died. */
  private assertServes({ epoch, layout, members }: Arrangement): void {
    const serving = this.node?.core?.arrangement;
    const complete = layout === "tp" || serving?.members.length === members.length;
    if (serving?.epoch === epoch && serving.layout === layout && complete) return;
    const actual = serving
      ? `${serving.layout} on ${serving.members.length} nodes in epoch ${serving.epoch}`
      : "nothing";
    throw new Error(
      `the switch starts from ${layout} on ${members.length} nodes in epoch ${epoch}, but this node serves ${actual}`,
    );
  }

  /** Refuses, for a retry elsewhere, the requests of a node that no longer schedules, and those that no longer fit. */
  private refuseUnservable(): void {
    const limit = this.node?.scheduler.groups.length ? (this.node.core?.maxSequenceTokens ?? 0) : 0;
    const isTooLong = (sequence: Sequence): boolean | undefined =>
      sequenceLength(sequence) >= limit ||
      this.node?.needsCp(sequence.prompt.length + outputNeeded(sequence, sequence.output.length));
    const ids = [...new Set(this.sequences.filter(isTooLong).map(({ id }) => id))];
    for (const id of ids) this.node?.scheduler.cancel(id);
    const message = "this node cannot hold the request after the switch";
    if (ids.length > 0) this.options.listener.refused(ids.map((id) => ({ id, retry: true, message })));
  }

  private async dropUnlessServing(): Promise<void> {
    if (this.node?.core) return;
    this.refuseUnservable();
    await this.dropNode();
  }

  /** Resolves when every thread that this engine has started is gone. */
  private async dropNode(cause?: unknown): Promise<void> {
    this.stopping = Promise.all([this.stopping, this.node?.close(cause)]).then(() => {});
    this.node = undefined;
    this.nodeSwitch = undefined;
    await this.stopping;
  }
}
