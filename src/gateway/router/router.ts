import { randomBytes } from "node:crypto";
import { initialControls, type ServiceControls } from "../../protocol/controls.js";
import {
  type AgentOutput,
  type GatewayNotice,
  type GenerationId,
  leaseIntervalMs,
  type Refusal,
  type SampleUpdate,
} from "../../protocol/generation.js";
import { reportIntervalMs, reportStaleMs } from "../../protocol/reports.js";
import { Subjects } from "../../protocol/subjects.js";
import { every } from "../../support/clock.js";
import { at, sumOf } from "../../support/collections.js";
import type { GatewayContext } from "../context.js";
import { HttpError, invalidValue, tooLong } from "../errors.js";
import { AgentRegistry, type LossCause, type RegisteredAgent } from "./agent-registry.js";
import { PrefixIndex, selectAgent } from "./load-balancing.js";
import { type SequenceGroup, WaitingQueue } from "./sequence-group.js";
import { TierStats } from "./tier-stats.js";

/** A request that crashes every engine that it reaches must not be replayed for ever. */
const maxLossesWithoutToken = 16;
/** A sample that misses this many checks in a row is lost. There is one check per lease interval. */
const checksUntilLost = 4;
const checksUntilPromoted = 3;
/** How long the operator has to say that it will switch a unit to `cp`. */
const cpOfferWaitMs = 3000;

/**
 * Queues sequence groups by tier, sends each to an agent, and hands the tokens that come back to its samples. When an
 * agent loses a group, the router replays it: it sends the group again, with the tokens that it already has.
 */
export class RequestRouter {
  /** This gateway's id. It is new at every start, so that late tokens for a predecessor are never taken for ours. */
  readonly instance: string = randomBytes(6).toString("hex");
  /** Whether some agent has served since this gateway started. */
  hasServed = false;
  controls: ServiceControls = initialControls;
  /** Weight updates that wait at this gateway. Like a request, one wakes a service that has no unit. */
  pendingWeightUpdates = 0;
  readonly registry = new AgentRegistry((agent, cause) => this.onAgentLost(agent, cause));
  private readonly subjects: Subjects;
  private readonly prefixes = new PrefixIndex();
  private readonly queue: WaitingQueue;
  /** The groups that are on agents, by the id of their present attempt. */
  private readonly inFlight = new Map<GenerationId, SequenceGroup>();
  private readonly tiers: TierStats[];
  private readonly stops: (() => void)[];
  private attemptsMade = 0;
  private cpOfferedAt = Number.NEGATIVE_INFINITY;

  constructor(private readonly context: GatewayContext) {
    const { config, bus, clock, metrics } = context;
    this.subjects = new Subjects(config.service);
    this.queue = new WaitingQueue(config.tiers.length);
    this.tiers = config.tiers.map((tier) => new TierStats(tier, metrics));
    this.stops = [
      bus.subscribe(this.subjects.agentReports("*"), (report) => {
        if (report.controls && report.controls.revision > this.controls.revision) this.applyControls(report.controls);
        this.registry.update(report);
        this.hasServed ||= this.registry.serving.length > 0;
        this.dispatch();
      }),
      bus.subscribe(this.subjects.output(this.instance), (output) => this.onAgentOutput(output)),
      bus.subscribe(this.subjects.cpOffers, () => {
        this.cpOfferedAt = clock.now();
      }),
      every(clock, leaseIntervalMs, () => this.check()),
      every(clock, reportIntervalMs, () => this.report()),
    ];
  }

  /** How many groups have started, and have not been stopped by a pause. */
  get running(): number {
    return this.controls.paused === "keep" ? 0 : this.inFlight.size + this.queue.requeued;
  }

  /** Throws 429 unless the tier's queue has room. */
  admit(tier: number, sequences: number): void {
    const queued = this.queue.sequences(tier);
    if (queued === 0 || queued + sequences <= this.context.config.limits.queuedSequences) return;
    const { name } = at(this.tiers, tier).tier;
    throw new HttpError(429, "queue_full", `${queued} sequences already wait in tier "${name}"; try again shortly`);
  }

  submit(group: SequenceGroup): void {
    group.sequences = group.unfinished.length;
    if (group.sequences === 0) return;
    group.arrivedAt = group.heardAt = this.context.clock.now();
    const stats = at(this.tiers, group.spec.tier);
    stats.onArrival(group);
    this.queue.add(group, "fresh");
    this.dispatch();
    // The policy wakes a unit, or switches one to `tp`, when it sees a tier's first request, so it is told at once.
    if (stats.groups.size === 1) this.report();
  }

  /** Frees whatever the group holds. It may have finished already. */
  cancel(group: SequenceGroup): void {
    this.queue.remove(group);
    this.endAttempt(group);
    at(this.tiers, group.spec.tier).groups.delete(group);
  }

  /** Follows a pause, a resume or a change of weights that the operator has announced. */
  applyControls(controls: ServiceControls): void {
    if (controls.revision === this.controls.revision) return;
    const wasPaused = this.controls.paused;
    this.controls = controls;
    this.registry.expectWeights(controls);
    if (controls.paused === "keep") for (const group of [...this.inFlight.values()]) this.requeue(group, "paused");
    // The time spent in a pause does not count against a group's wait.
    if (wasPaused) for (const group of this.openGroups()) group.heardAt = this.context.clock.now();
    this.dispatch();
    this.report();
  }

  close(): void {
    for (const stop of this.stops) stop();
    this.renewLease();
    this.report(true);
  }

  /** Sends waiting groups to agents, most urgent first, for as long as some agent has room. */
  private dispatch(): void {
    const { bus, clock, config } = this.context;
    const capacity = this.registry.maxSequenceTokens;
    if (capacity === undefined || !bus.connected || this.controls.paused === "keep") return;
    const tpReserved = this.tiers.some((stats) => stats.reservesTp(clock.now()));
    this.queue.offer((group) => {
      const [prompt, output] = [group.spec.promptTokenIds.length, group.outputTokensNeeded];
      const tokens = prompt + output;
      const fitting = this.registry.serving.filter(({ report }) => report.capabilities.maxSequenceTokens >= tokens);
      if (fitting.length === 0) {
        if (this.holdForCp(group, tokens)) return true;
        this.fail(group, tooLong(prompt, output, capacity, "the engine's capacity"));
        return true;
      }
      const { hasGoal } = at(this.tiers, group.spec.tier);
      const cachedOn = (agent: RegisteredAgent): number => this.prefixes.tokensOn(agent, group.prefixHashes);
      const limit = config.limits.sequencesPerAgent;
      const agent = selectAgent(fitting, { priority: group.priority, hasGoal, tpReserved, limit, cachedOn });
      if (!agent) return false;
      this.queue.remove(group);
      this.startAttempt(group, agent);
      this.prefixes.remember(agent, group.prefixHashes);
      return true;
    }, !this.controls.paused);
  }

  /** A group that is too long for every agent waits if it would fit in `cp`, and the policy offers that layout. */
  private holdForCp(group: SequenceGroup, tokens: number): boolean {
    const { serving } = this.registry;
    if (!serving.some(({ report }) => tokens <= (report.signals.sequenceTokenCapacity?.cp ?? 0))) return false;
    const now = this.context.clock.now();
    group.heldForCp ??= { tokens, since: now };
    return now < Math.max(group.heldForCp.since + cpOfferWaitMs, this.cpOfferedAt + reportStaleMs);
  }

  private startAttempt(group: SequenceGroup, agent: RegisteredAgent): void {
    const id: GenerationId = `${this.instance}:${++this.attemptsMade}`;
    const { instance, capabilities } = agent.report;
    const { unconfirmedSerial } = this.registry;
    group.attempt = { id, agent };
    group.heldForCp = undefined;
    agent.addSequences(group.priority, group.sequences);
    this.inFlight.set(id, group);
    const generation = group.generation(id, capabilities.maxSequenceTokens);
    try {
      this.context.bus.publish(this.subjects.generations(instance), { ...generation, unconfirmedSerial });
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      const message = `this prompt and its samples cannot be sent to an agent: ${error.message}; lower n`;
      group.fail(new HttpError(413, "request_too_large", message, "n"));
    }
  }

  /** From here on, whatever still arrives for the attempt is ignored. */
  private endAttempt(group: SequenceGroup): void {
    if (!group.attempt) return;
    const { id, agent } = group.attempt;
    group.attempt = undefined;
    agent.addSequences(group.priority, -group.sequences);
    this.inFlight.delete(id);
    if (group.sequences > 0) this.notifyAgents({ type: "cancel", id });
  }

  private onAgentOutput(output: AgentOutput): void {
    const now = this.context.clock.now();
    if (output.type === "tokens") {
      for (const update of output.updates) this.onTokens(update, now);
      this.dispatch();
    } else if (output.type === "refused") {
      for (const refusal of output.refusals) this.onRefusal(refusal);
      this.dispatch();
    } else if (output.type === "holding") {
      for (const [id, index, tokens] of output.samples) {
        const group = this.inFlight.get(id);
        const sample = group?.samples.get(index);
        if (!group || !sample) continue;
        group.heardAt = now;
        if (sample.finished) this.notifyAgents({ type: "cancel", id, sample: index });
        else sample.markAlive(tokens);
      }
    }
  }

  private onTokens(update: SampleUpdate, now: number): void {
    const group = this.inFlight.get(update.id);
    const sample = group?.samples.get(update.sample);
    if (!group || !sample || sample.finished) return;
    const stats = at(this.tiers, group.spec.tier);
    const before = sample.tokenIds.length;
    sample.accept(update);
    group.heardAt = now;
    if (sample.tokenIds.length > before) {
      group.losses = 0;
      stats.onTokens(group, sample, sample.tokenIds.length - before, now);
    }
    if (!sample.finished) return;
    stats.onFinished(sample, now);
    // The engine does not know of a sample that the gateway ended, as at a stop string.
    if (!sample.finishReason) this.notifyAgents({ type: "cancel", id: update.id, sample: sample.index });
    group.sequences -= 1;
    group.attempt?.agent.addSequences(group.priority, -1);
    if (group.sequences === 0) this.cancel(group);
  }

  private onRefusal({ id, retry, message }: Refusal): void {
    const group = this.inFlight.get(id);
    if (!group?.attempt) return;
    if (retry) {
      group.attempt.agent.backingOff = true;
      this.requeue(group, "refused");
    } else {
      this.fail(group, invalidValue(null, message));
    }
  }

  /** Replays what was sent to the agent, and what a switch may have moved to it from the rest of its unit. */
  private onAgentLost(lost: RegisteredAgent, cause: LossCause): void {
    const { unit, node, arrangement } = lost.report;
    const groups = [...this.inFlight.values()].filter(
      ({ attempt }) =>
        attempt?.agent === lost ||
        (attempt?.agent.report.unit === unit && attempt.agent.report.arrangement?.epoch !== arrangement?.epoch),
    );
    if (groups.length === 0) return;
    this.context.log.info({ unit, node, cause, prompts: groups.length }, "replaying an agent's work");
    for (const group of groups) this.replay(group, cause);
  }

  private replay(group: SequenceGroup, cause: LossCause | "lost"): void {
    if (!group.attempt) return;
    const losses = ++group.losses;
    if (losses <= maxLossesWithoutToken) this.requeue(group, cause);
    else this.fail(group, new HttpError(503, "request_lost", `engines lost this request ${losses} times in a row`));
  }

  private requeue(group: SequenceGroup, cause: LossCause | "lost" | "refused" | "promoted" | "paused"): void {
    if (group.attempt) this.context.metrics.replays.inc({ cause });
    this.queue.remove(group);
    this.endAttempt(group);
    for (const sample of group.samples.values()) sample.restart();
    if (cause === "promoted") group.priority = 0;
    this.queue.add(group, "requeued");
  }

  private fail(group: SequenceGroup, error: HttpError): void {
    this.cancel(group);
    group.fail(error);
  }

  /** Runs once per lease interval, and deals with the groups that are lost, starved or have waited too long. */
  private check(): void {
    // While NATS is away, silence says nothing about the agents.
    if (this.context.bus.connected) {
      this.replayLost();
      this.renewLease();
    }
    if (!this.controls.paused) this.promoteStarved();
    this.dispatch();
    if (!this.controls.paused) this.failOverdue();
  }

  private replayLost(): void {
    const groups = [...this.inFlight.values()];
    const unitsInDoubt = this.registry.check();
    const lost = groups.filter(
      ({ attempt, unfinished }) =>
        attempt &&
        !unitsInDoubt.has(attempt.agent.report.unit) &&
        unfinished.some((sample) => sample.check() >= checksUntilLost),
    );
    for (const group of lost) this.replay(group, "lost");
  }

  /** Engines obey priority strictly, so a starved tier gets its oldest group through as an urgent one. */
  private promoteStarved(): void {
    let moreUrgentServed = false;
    for (const stats of this.tiers) {
      const served = stats.check(moreUrgentServed);
      moreUrgentServed ||= served;
      if (stats.starvedChecks < checksUntilPromoted) continue;
      const oldest = [...stats.groups].find(({ priority }) => priority > 0);
      if (oldest) this.requeue(oldest, "promoted");
    }
  }

  private failOverdue(): void {
    const { holdMs } = this.context.config.limits;
    const sinceMs = this.context.clock.now() - holdMs;
    const { serving } = this.registry;
    for (const group of this.openGroups().filter(({ attempt, heardAt }) => !attempt && heardAt <= sinceMs)) {
      const allStale = serving.every(({ staleWeights }) => staleWeights);
      const lack = allStale ? `weights ${this.controls.weights.version}` : "room for this request";
      const cause = serving.length > 0 ? `no unit had ${lack}` : "no unit was serving";
      this.fail(group, new HttpError(503, "service_unavailable", `${cause} for ${holdMs / 1000} s`));
    }
  }

  private openGroups(): SequenceGroup[] {
    return this.tiers.flatMap(({ groups }) => [...groups]);
  }

  private renewLease(): void {
    this.notifyAgents({ type: "lease", gateway: this.instance, ids: [...this.inFlight.keys()] });
  }

  private notifyAgents(notice: GatewayNotice): void {
    this.context.bus.publish(this.subjects.notices, notice);
  }

  /** Publishes this gateway's load, for the policy and the other gateways. */
  private report(closed?: true): void {
    const { bus, clock, metrics } = this.context;
    const { serving, unconfirmedSerial } = this.registry;
    const tiers = this.tiers.map((stats) => stats.load(clock.now()));
    for (const { tier, queued, active } of tiers) {
      metrics.queued.set({ tier }, queued);
      metrics.active.set({ tier }, sumOf(Object.values(active), Number));
    }
    metrics.agents.set(serving.length);
    if (serving.length === 0) at(tiers, tiers.length - 1).queued += this.pendingWeightUpdates;
    const { instance, running } = this;
    const { revision } = this.controls;
    bus.publish(this.subjects.gatewayReports, { instance, tiers, revision, unconfirmedSerial, running, closed });
  }
}
