import { Checkpoint } from "../model/loader/checkpoint.js";
import { type Engine, type HeldSample, type LoadOptions, RolledBack } from "../protocol/engine.js";
import { type GenerationId, type GenerationRequest, outputNeeded } from "../protocol/generation.js";
import type { EngineCapabilities, EngineSignals, SwitchStats } from "../protocol/reports.js";
import type { Arrangement, SwitchPlan } from "../protocol/unit.js";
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
import { isMemberOf, NodeSwitch, participantsOf } from "./switch/node-switch.js";
import { tuningOf } from "./tuning.js";
import { BuiltinWeightUpdater } from "./weights/updater.js";
import type { RankFigures } from "./worker/model-runner.js";

/** Nodes read a checkpoint at different speeds, so they wait for each other longer than in a step. */
const loadTimeoutFactor = 20;

/** The engine that runs in the agent: this thread schedules, and a worker thread for each device computes. */
export class BuiltinEngine implements Engine {
  readonly updater = new BuiltinWeightUpdater(() => this.node);
  private readonly expertGauge = new ExpertLoadGauge();
  private readonly timings = new Timings();
  private peers: Promise<UnitPeers> | undefined;
  private node: EngineNode | undefined;
  private loading = false;
  private nodeSwitch: NodeSwitch | undefined;
  /** Kept during a commit, for the sequences that are on their way here. */
  private cancels: Parameters<Engine["cancel"]>[] | undefined;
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
    const term = { epoch: to.epoch, attempt: 0 };
    await this.dropNode();
    this.loading = true;
    try {
      const checkpoint = await Checkpoint.open(modelPath);
      checkpoint.close();
      const stored = { config: checkpoint.config, tensors: checkpoint.tensors };
      const model = { ...stored, tuning: tuningOf(stored, this.options.devices, settings) };
      const peers = await unlessAborted(this.connect(), interrupt);
      peers.endpoint.retireBefore(to.epoch);
      const { maxStepTokens } = await peers.handshake(term, to.members, model, interrupt);
      const node = this.startNode(model, peers);
      const signal = AbortSignal.any([interrupt, node.closed]);
      await unlessAborted(node.load(modelPath, term, to, maxStepTokens), signal);
      const nodes = peers.group(term, "load", to.members, signal);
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

  /** Waits for earlier attempts: one that is still being undone would hand the memory reserved here back to KV. */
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
    const refuse = (retry: boolean, message: string): void =>
      options.listener.refused([{ id: generation.id, retry, message }]);
    if (!node || this.loading || !(node.serving || this.cancels)) {
      refuse(true, "this node holds no weights yet");
      return;
    }
    const { vocabSize, contextLength } = node.model.config;
    const maxSequenceTokens = node.serving?.maxSequenceTokens ?? contextLength;
    const fault = validateGeneration(generation, vocabSize, maxSequenceTokens);
    const made = Math.max(0, ...generation.samples.map(({ tokenIds }) => tokenIds.length));
    if (node.serving && !this.cancels && node.scheduledNodes(node.serving.arrangement) === 0) {
      refuse(true, "in cp, the unit's first node takes all requests");
    } else if (!this.cancels && node.needsCp(generation.promptTokenIds.length + outputNeeded(generation, made))) {
      refuse(true, "a sequence holds too few tokens for this request, except in cp");
    } else if (fault) refuse(false, fault);
    else if (node.scheduler.waiting.length >= options.settings.maxWaiting) refuse(true, "this node's queue is full");
    else {
      const { sequences, ended } = createSequences(generation, maxSequenceTokens, systemClock.now());
      node.scheduler.enqueue(sequences);
      node.serving?.stepper.wake();
      if (ended.length > 0) options.listener.tokens(ended);
    }
  }

  cancel(id: GenerationId, sample?: number): void {
    this.cancels?.push([id, sample]);
    this.node?.scheduler.cancel(id, sample);
    this.node?.serving?.stepper.wake();
  }

  held(): HeldSample[] {
    return this.sequences.map(({ id, sample, output }) => ({ id, sample, tokens: output.length }));
  }

  /** For each device, the SHA-256 of every shard that it holds. */
  async shardDigests(): Promise<Record<string, string>[]> {
    return (await this.node?.workers.call("digests", () => [])) ?? [];
  }

  /** For each device, what it has done since the last load or switch. */
  async rankFigures(): Promise<RankFigures[]> {
    return (await this.node?.workers.call("figures", () => [])) ?? [];
  }

  async close(): Promise<void> {
    await this.dropNode();
    const peers = await this.peers?.catch(() => undefined);
    this.peers = undefined;
    await peers?.endpoint.close();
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
    const term = { epoch: plan.to.epoch, attempt: 0 };
    try {
      const peers = await unlessAborted(this.connect(), signal);
      const { model, maxStepTokens } = await peers.handshake(term, participantsOf(plan), this.node?.model, signal);
      if (isMemberOf(plan.from, this.options.self)) this.assertServes(plan.from);
      const switchover = new NodeSwitch(this.node ?? this.startNode(model, peers), plan, term);
      await switchover.prepare(maxStepTokens, signal);
      this.nodeSwitch = switchover;
    } catch (error) {
      await this.dropUnlessServing();
      throw error;
    }
  }

  private async commitSwitch(signal: AbortSignal): Promise<SwitchStats> {
    const { nodeSwitch: switchover } = this;
    if (!switchover) throw new (this.node ? RolledBack : Error)("no switch is prepared");
    this.nodeSwitch = undefined;
    const cancels: Parameters<Engine["cancel"]>[] = [];
    this.cancels = cancels;
    try {
      const figures = await switchover.commit(signal);
      for (const [id, sample] of cancels) this.node?.scheduler.cancel(id, sample);
      this.returnWhatCannotRun();
      return figures;
    } catch (error) {
      if (!(error instanceof RolledBack)) await this.dropNode();
      throw error;
    } finally {
      this.cancels = undefined;
      await this.dropUnlessServing();
    }
  }

  private async abortSwitch(): Promise<void> {
    const { nodeSwitch: switchover } = this;
    if (!switchover) return;
    this.nodeSwitch = undefined;
    await switchover.abort(new Error("it was told to abort"));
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
      const wasServing = node.serving && !this.loading;
      void this.dropNode(error);
      if (wasServing) this.options.listener.failed(error instanceof Error ? error : new Error(messageOf(error)));
    });
    this.node = node;
    return node;
  }

  /** A `tp` node needs none of its peers, so a switch may leave out those that have died. */
  private assertServes({ epoch, layout, members }: Arrangement): void {
    const serving = this.node?.serving?.arrangement;
    const complete = layout === "tp" || serving?.members.length === members.length;
    if (serving?.epoch === epoch && serving.layout === layout && complete) return;
    const actual = serving
      ? `${serving.layout} on ${serving.members.length} nodes in epoch ${serving.epoch}`
      : "nothing";
    throw new Error(
      `the switch starts from ${layout} on ${members.length} nodes in epoch ${epoch}, but this node serves ${actual}`,
    );
  }

  /** Gives back what came too late for a node that now schedules nothing, or is too long for a smaller unit. */
  private returnWhatCannotRun(): void {
    const limit = this.node?.scheduler.groups.length ? (this.node.serving?.maxSequenceTokens ?? 0) : 0;
    const isTooLong = (sequence: Sequence): boolean | undefined =>
      sequenceLength(sequence) >= limit ||
      this.node?.needsCp(sequence.prompt.length + outputNeeded(sequence, sequence.output.length));
    const ids = [...new Set(this.sequences.filter(isTooLong).map(({ id }) => id))];
    for (const id of ids) this.node?.scheduler.cancel(id);
    const message = "this node cannot hold the request after the switch";
    if (ids.length > 0) this.options.listener.refused(ids.map((id) => ({ id, retry: true, message })));
  }

  private async dropUnlessServing(): Promise<void> {
    if (this.node?.serving) return;
    this.returnWhatCannotRun();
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
