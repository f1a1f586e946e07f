import { randomBytes } from "node:crypto";
import type { Bus } from "../../protocol/bus.js";
import { initialControls, type ServiceControls } from "../../protocol/controls.js";
import {
  type AgentOutput,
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

/** A request that brings down every engine that it reaches must not go round for ever. */
const maxLossesWithoutToken = 16;

/** Gets each job to an agent and its tokens back, however often agents lose it. */
export class RequestRouter {
  /** Whether some agent has served since this gateway started. */
  hasServed = false;
  controls: ServiceControls = initialControls;
  /** Weight updates that wait at this gateway. Like a request, one wakes a service that has no unit. */
  pendingWeightUpdates = 0;
  private readonly subjects: Subjects;
  private readonly registry = new AgentRegistry((agent, cause) => this.onAgentLost(agent, cause));
  private readonly attempts: Attempts;
  private readonly prefixes = new PrefixIndex();
  private readonly longJobs = new LongJobs();
  private readonly queue: WaitingQueue;
  private readonly tiers: TierStats[];
  private readonly stops: (() => void)[];

  constructor(private readonly context: GatewayContext) {
    const { config, bus, clock, metrics } = context;
    this.subjects = new Subjects(config.service);
    this.attempts = new Attempts(bus, this.subjects);
    this.queue = new WaitingQueue(config.tiers.length);
    this.tiers = config.tiers.map((tier) => new TierStats(tier, metrics));
    this.stops = [
      bus.subscribe(this.subjects.agentReports("*"), (report) => {
        if (report.controls && report.controls.revision > this.controls.revision) this.applyControls(report.controls);
        this.registry.update(report);
        this.hasServed ||= this.registry.serving.length > 0;
        this.dispatch();
      }),
      bus.subscribe(this.subjects.output(this.attempts.gateway), (output) => this.onAgentOutput(output)),
      bus.subscribe(this.subjects.cpOffers, () => this.longJobs.offered(clock.now())),
      every(clock, leaseIntervalMs, () => this.check()),
      every(clock, reportIntervalMs, () => this.report()),
    ];
  }

  get instance(): string {
    return this.attempts.gateway;
  }

  /** Jobs that have started, and that no pause has stopped. */
  get running(): number {
    return this.controls.paused === "keep" ? 0 : this.attempts.jobs.length + this.queue.returned;
  }

  applyControls(controls: ServiceControls): void {
    if (controls.revision === this.controls.revision) return;
    const wasPaused = this.controls.paused;
    this.controls = controls;
    this.registry.expectWeights(controls);
    if (controls.paused === "keep") for (const job of this.attempts.jobs) this.requeue(job, "paused");
    if (wasPaused)
      for (const { groups: jobs } of this.tiers) for (const job of jobs) job.heardAt = this.context.clock.now();
    this.dispatch();
    this.report();
  }

  /** Throws 429 unless the tier's queue has room. */
  admit(tier: number, sequences: number): void {
    const queued = this.queue.sequences(tier);
    if (queued === 0 || queued + sequences <= this.context.config.limits.queuedSequences) return;
    const { name } = at(this.tiers, tier).tier;
    throw new HttpError(429, "queue_full", `${queued} sequences already wait in tier "${name}"; try again shortly`);
  }

  submit(job: SequenceGroup): void {
    job.sequences = job.unfinished.length;
    if (job.sequences === 0) return;
    job.arrivedAt = job.heardAt = this.context.clock.now();
    const traffic = at(this.tiers, job.spec.tier);
    traffic.onArrival(job);
    this.queue.add(job, "fresh");
    this.dispatch();
    // The policy wakes a unit, or turns one to `tp`, on seeing a tier's first work.
    if (traffic.groups.size === 1) this.report();
  }

  /** Frees whatever the job holds. It may have finished already. */
  cancel(job: SequenceGroup): void {
    this.queue.remove(job);
    this.attempts.end(job);
    at(this.tiers, job.spec.tier).groups.delete(job);
  }

  get engineContextLength(): number | undefined {
    return this.registry.engineContextLength;
  }

  close(): void {
    for (const stop of this.stops) stop();
    this.attempts.renewLease();
    this.report(true);
  }

  private dispatch(): void {
    const { bus, clock, config } = this.context;
    const capacity = this.registry.maxSequenceTokens;
    if (capacity === undefined || !bus.connected || this.controls.paused === "keep") return;
    const reserved = this.tiers.some((traffic) => traffic.reservesTp(clock.now()));
    this.queue.offer((job) => {
      const [prompt, output] = [job.spec.promptTokenIds.length, job.outputTokensNeeded];
      const roomy = this.registry.serving.filter(
        ({ report }) => report.capabilities.maxSequenceTokens >= prompt + output,
      );
      if (roomy.length === 0) {
        if (this.longJobs.hold(job, this.registry.serving, clock.now())) return true;
        this.fail(job, tooLong(prompt, output, capacity, "the engine's capacity"));
        return true;
      }
      const { hasGoal } = at(this.tiers, job.spec.tier);
      const cachedOn = (agent: RegisteredAgent): number => this.prefixes.tokensOn(agent, job.prefixHashes);
      const limit = config.limits.sequencesPerAgent;
      const agent = selectAgent(roomy, { priority: job.priority, hasGoal, reserved, limit, cachedOn });
      if (!agent) return false;
      this.queue.remove(job);
      this.attempts.start(job, agent, this.registry.unconfirmedSerial);
      this.prefixes.remember(agent, job.prefixHashes);
      return true;
    }, !this.controls.paused);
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
        const job = this.attempts.find(id);
        const sample = job?.samples.get(index);
        if (!job || !sample) continue;
        job.heardAt = now;
        if (sample.finished) this.attempts.cancelSample(id, index);
        else sample.announce(tokens);
      }
    }
  }

  private onTokens(update: SampleUpdate, now: number): void {
    const job = this.attempts.find(update.id);
    const sample = job?.samples.get(update.sample);
    if (!job || !sample || sample.finished) return;
    const traffic = at(this.tiers, job.spec.tier);
    const before = sample.tokenIds.length;
    sample.accept(update);
    job.heardAt = now;
    if (sample.tokenIds.length > before) {
      job.losses = 0;
      traffic.onTokens(job, sample, sample.tokenIds.length - before, now);
    }
    if (!sample.finished) return;
    traffic.onFinished(sample, now);
    if (!sample.finishReason) this.attempts.cancelSample(update.id, sample.index);
    this.attempts.sampleFinished(job);
    if (job.sequences === 0) this.cancel(job);
  }

  private onRefusal({ id, retry, message }: Refusal): void {
    const job = this.attempts.find(id);
    if (!job?.attempt) return;
    if (retry) {
      job.attempt.agent.backingOff = true;
      this.requeue(job, "refused");
    } else {
      this.fail(job, invalidValue(null, message));
    }
  }

  private onAgentLost(lost: RegisteredAgent, cause: LossCause): void {
    const { unit, node, arrangement } = lost.report;
    const mayHold = ({ attempt }: SequenceGroup): boolean =>
      attempt?.agent === lost ||
      (attempt?.agent.report.unit === unit && attempt.agent.report.arrangement?.epoch !== arrangement?.epoch);
    const jobs = this.attempts.jobs.filter(mayHold);
    if (jobs.length > 0)
      this.context.log.info({ unit, node, cause, prompts: jobs.length }, "replaying an agent's work");
    for (const job of jobs) this.replay(job, cause);
  }

  private replay(job: SequenceGroup, cause: LossCause | "lost"): void {
    if (!job.attempt) return;
    if (++job.losses <= maxLossesWithoutToken) this.requeue(job, cause);
    else this.fail(job, new HttpError(503, "request_lost", `engines lost this request ${job.losses} times in a row`));
  }

  private requeue(job: SequenceGroup, cause: LossCause | "lost" | "refused" | "promoted" | "paused"): void {
    if (job.attempt) this.context.metrics.replays.inc({ cause });
    this.queue.remove(job);
    this.attempts.end(job);
    for (const sample of job.samples.values()) sample.restart();
    if (cause === "promoted") job.priority = 0;
    this.queue.add(job, "returned");
  }

  private fail(job: SequenceGroup, error: HttpError): void {
    this.cancel(job);
    job.fail(error);
  }

  private check(): void {
    const { bus, clock, config } = this.context;
    // While NATS is away, silence says nothing about the agents.
    if (bus.connected) {
      for (const job of lostJobs(this.attempts.jobs, this.registry)) this.replay(job, "lost");
      this.attempts.renewLease();
    }
    if (!this.controls.paused) for (const job of starvedJobs(this.tiers)) this.requeue(job, "promoted");
    this.dispatch();
    if (this.controls.paused) return;
    const { holdMs } = config.limits;
    for (const job of jobsHeldSince(clock.now() - holdMs, this.tiers)) {
      this.fail(job, heldTooLong(this.registry.serving, this.controls.weights.version, holdMs));
    }
  }

  private report(closed?: true): void {
    const { bus, clock, metrics } = this.context;
    const tiers = this.tiers.map((traffic) => traffic.load(clock.now()));
    for (const { tier, queued, active } of tiers) {
      metrics.queued.set({ tier }, queued);
      metrics.active.set({ tier }, sumOf(Object.values(active), Number));
    }
    metrics.agents.set(this.registry.serving.length);
    if (this.registry.serving.length === 0) at(tiers, tiers.length - 1).queued += this.pendingWeightUpdates;
    const { instance, running, controls } = this;
    const obeyed = { revision: controls.revision, unconfirmedSerial: this.registry.unconfirmedSerial };
    bus.publish(this.subjects.gatewayReports, { instance, tiers, ...obeyed, running, closed });
  }
}

/** The jobs that agents hold for this gateway, and everything that it tells them. */
export class Attempts {
  /** New at every start, so that late tokens for a predecessor are never taken for ours. */
  readonly gateway: string = randomBytes(6).toString("hex");
  private readonly byId = new Map<GenerationId, SequenceGroup>();
  private serial = 0;

  constructor(
    private readonly bus: Bus,
    private readonly subjects: Subjects,
  ) {}

  get jobs(): SequenceGroup[] {
    return [...this.byId.values()];
  }

  find(id: GenerationId): SequenceGroup | undefined {
    return this.byId.get(id);
  }

  start(job: SequenceGroup, agent: RegisteredAgent, unconfirmedSerial?: number): void {
    const id: GenerationId = `${this.gateway}:${++this.serial}`;
    const { instance, capabilities } = agent.report;
    job.attempt = { id, agent };
    job.heldForCp = undefined;
    agent.addSequences(job.priority, job.sequences);
    this.byId.set(id, job);
    const generation = job.generation(id, capabilities.maxSequenceTokens);
    try {
      this.bus.publish(this.subjects.generations(instance), { ...generation, unconfirmedSerial });
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      const message = `this prompt and its samples cannot be sent to an agent: ${error.message}; lower n`;
      job.fail(new HttpError(413, "request_too_large", message, "n"));
    }
  }

  cancelSample(id: GenerationId, sample: number): void {
    this.bus.publish(this.subjects.notices, { type: "cancel", id, sample });
  }

  sampleFinished(job: SequenceGroup): void {
    job.sequences -= 1;
    job.attempt?.agent.addSequences(job.priority, -1);
  }

  /** From here on, whatever still arrives for the attempt is ignored. */
  end(job: SequenceGroup): void {
    if (!job.attempt) return;
    const { id, agent } = job.attempt;
    job.attempt = undefined;
    agent.addSequences(job.priority, -job.sequences);
    this.byId.delete(id);
    if (job.sequences > 0) this.bus.publish(this.subjects.notices, { type: "cancel", id });
  }

  renewLease(): void {
    this.bus.publish(this.subjects.notices, { type: "lease", gateway: this.gateway, ids: [...this.byId.keys()] });
  }
}

/** Checks come once per lease interval. A sample that misses this many in a row is lost. */
const checksUntilLost = 4;
const checksUntilPromoted = 3;

/** Counts one check against each agent and sample. */
export function lostJobs(sent: SequenceGroup[], fleet: AgentRegistry): SequenceGroup[] {
  const inDoubt = fleet.check();
  return sent.filter(
    ({ attempt, unfinished }) =>
      attempt &&
      !inDoubt.has(attempt.agent.report.unit) &&
      unfinished.some((sample) => sample.check() >= checksUntilLost),
  );
}

/** Engines obey priority strictly, so a starved tier gets its oldest job through as an urgent one. */
export function starvedJobs(tiers: TierStats[]): SequenceGroup[] {
  let moreUrgentServed = false;
  return tiers.flatMap((traffic) => {
    const served = traffic.check(moreUrgentServed);
    moreUrgentServed ||= served;
    if (traffic.starvedChecks < checksUntilPromoted) return [];
    return [...traffic.groups].find((job) => job.priority > 0) ?? [];
  });
}

export function jobsHeldSince(sinceMs: number, tiers: TierStats[]): SequenceGroup[] {
  return tiers
    .flatMap(({ groups: jobs }) => [...jobs])
    .filter(({ attempt, heardAt }) => !attempt && heardAt <= sinceMs);
}

export function heldTooLong(serving: RegisteredAgent[], weightVersion: string, holdMs: number): HttpError {
  const lack = serving.every(({ staleWeights: stale }) => stale) ? `weights ${weightVersion}` : "room for this request";
  const cause = serving.length > 0 ? `no unit had ${lack}` : "no unit was serving";
  return new HttpError(503, "service_unavailable", `${cause} for ${holdMs / 1000} s`);
}

/** How long the operator has to say that it will turn a unit to `cp`. */
const answerMs = 3000;

/** Decides whether a job that no agent can hold now waits for `cp`. It does if a policy is there to bring that. */
export class LongJobs {
  private offeredAt = Number.NEGATIVE_INFINITY;

  offered(now: number): void {
    this.offeredAt = now;
  }

  hold(job: SequenceGroup, agents: RegisteredAgent[], now: number): boolean {
    const tokens = job.spec.promptTokenIds.length + job.outputTokensNeeded;
    if (!agents.some(({ report }) => tokens <= (report.signals.sequenceTokenCapacity?.cp ?? 0))) return false;
    job.heldForCp ??= { tokens, since: now };
    return now < Math.max(job.heldForCp.since + answerMs, this.offeredAt + reportStaleMs);
  }
}
