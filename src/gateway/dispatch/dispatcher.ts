import { type Controls, initialControls } from "../../protocol/controls.js";
import { type AgentOutput, leaseIntervalMs, type Refusal, type SampleUpdate } from "../../protocol/generation.js";
import { reportIntervalMs } from "../../protocol/reports.js";
import { Subjects } from "../../protocol/subjects.js";
import { every } from "../../support/clock.js";
import { at, sumOf } from "../../support/collections.js";
import { ApiError, invalid, tooLong } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import { Attempts } from "./attempts.js";
import { type Agent, Fleet, type LossCause } from "./fleet.js";
import type { Job } from "./job.js";
import { LongJobs } from "./long-jobs.js";
import { heldTooLong, jobsHeldSince, lostJobs, starvedJobs } from "./overdue.js";
import { Prefixes } from "./prefixes.js";
import { JobQueue } from "./queue.js";
import { route } from "./routing.js";
import { TierTraffic } from "./traffic.js";

/** A request that brings down every engine that it reaches must not go round for ever. */
const maxLossesWithoutToken = 16;

/** Gets each job to an agent and its tokens back, however often agents lose it. */
export class Dispatcher {
  /** Whether some agent has served since this gateway started. */
  hasServed = false;
  controls: Controls = initialControls;
  /** Weight updates that wait at this gateway. Like a request, one wakes a service that has no unit. */
  unitsWanted = 0;
  private readonly subjects: Subjects;
  private readonly fleet = new Fleet((agent, cause) => this.evacuate(agent, cause));
  private readonly attempts: Attempts;
  private readonly prefixes = new Prefixes();
  private readonly longJobs = new LongJobs();
  private readonly queue: JobQueue;
  private readonly tiers: TierTraffic[];
  private readonly stops: (() => void)[];

  constructor(private readonly context: GatewayContext) {
    const { config, bus, clock, metrics } = context;
    this.subjects = new Subjects(config.service);
    this.attempts = new Attempts(bus, this.subjects);
    this.queue = new JobQueue(config.tiers.length);
    this.tiers = config.tiers.map((tier) => new TierTraffic(tier, metrics));
    this.stops = [
      bus.subscribe(this.subjects.agentReports("*"), (report) => {
        if (report.controls && report.controls.revision > this.controls.revision) this.obey(report.controls);
        this.fleet.update(report);
        this.hasServed ||= this.fleet.serving.length > 0;
        this.dispatch();
      }),
      bus.subscribe(this.subjects.output(this.attempts.gateway), (output) => this.receive(output)),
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

  obey(controls: Controls): void {
    if (controls.revision === this.controls.revision) return;
    const wasPaused = this.controls.paused;
    this.controls = controls;
    this.fleet.expectWeights(controls);
    if (controls.paused === "keep") for (const job of this.attempts.jobs) this.requeue(job, "paused");
    if (wasPaused) for (const { jobs } of this.tiers) for (const job of jobs) job.heardAt = this.context.clock.now();
    this.dispatch();
    this.report();
  }

  /** Throws 429 unless the tier's queue has room. */
  admit(tier: number, sequences: number): void {
    const queued = this.queue.sequences(tier);
    if (queued === 0 || queued + sequences <= this.context.config.limits.queuedSequences) return;
    const { name } = at(this.tiers, tier).tier;
    throw new ApiError(429, "queue_full", `${queued} sequences already wait in tier "${name}"; try again shortly`);
  }

  submit(job: Job): void {
    job.sequences = job.unfinished.length;
    if (job.sequences === 0) return;
    job.arrivedAt = job.heardAt = this.context.clock.now();
    const traffic = at(this.tiers, job.spec.tier);
    traffic.arrived(job);
    this.queue.add(job, "fresh");
    this.dispatch();
    // The policy wakes a unit, or turns one to `tp`, on seeing a tier's first work.
    if (traffic.jobs.size === 1) this.report();
  }

  /** Frees whatever the job holds. It may have finished already. */
  cancel(job: Job): void {
    this.queue.remove(job);
    this.attempts.end(job);
    at(this.tiers, job.spec.tier).jobs.delete(job);
  }

  get engineContextLength(): number | undefined {
    return this.fleet.engineContextLength;
  }

  close(): void {
    for (const stop of this.stops) stop();
    this.attempts.renewLease();
    this.report(true);
  }

  private dispatch(): void {
    const { bus, clock, config } = this.context;
    const capacity = this.fleet.maxSequenceTokens;
    if (capacity === undefined || !bus.connected || this.controls.paused === "keep") return;
    const reserved = this.tiers.some((traffic) => traffic.reserves(clock.now()));
    this.queue.offer((job) => {
      const [prompt, output] = [job.spec.promptTokenIds.length, job.outputTokensNeeded];
      const roomy = this.fleet.serving.filter(({ report }) => report.capabilities.maxSequenceTokens >= prompt + output);
      if (roomy.length === 0) {
        if (this.longJobs.hold(job, this.fleet.serving, clock.now())) return true;
        this.fail(job, tooLong(prompt, output, capacity, "the engine's capacity"));
        return true;
      }
      const { hasGoal } = at(this.tiers, job.spec.tier);
      const cachedOn = (agent: Agent): number => this.prefixes.tokensOn(agent, job.prefixHashes);
      const limit = config.limits.sequencesPerAgent;
      const agent = route(roomy, { priority: job.priority, hasGoal, reserved, limit, cachedOn });
      if (!agent) return false;
      this.queue.remove(job);
      this.attempts.start(job, agent, this.fleet.unconfirmedSerial);
      this.prefixes.remember(agent, job.prefixHashes);
      return true;
    }, !this.controls.paused);
  }

  private receive(output: AgentOutput): void {
    const now = this.context.clock.now();
    if (output.type === "tokens") {
      for (const update of output.updates) this.accept(update, now);
      this.dispatch();
    } else if (output.type === "refused") {
      for (const refusal of output.refusals) this.refused(refusal);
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

  private accept(update: SampleUpdate, now: number): void {
    const job = this.attempts.find(update.id);
    const sample = job?.samples.get(update.sample);
    if (!job || !sample || sample.finished) return;
    const traffic = at(this.tiers, job.spec.tier);
    const before = sample.tokenIds.length;
    sample.accept(update);
    job.heardAt = now;
    if (sample.tokenIds.length > before) {
      job.losses = 0;
      traffic.progressed(job, sample, sample.tokenIds.length - before, now);
    }
    if (!sample.finished) return;
    traffic.finished(sample, now);
    if (!sample.finishReason) this.attempts.cancelSample(update.id, sample.index);
    this.attempts.sampleFinished(job);
    if (job.sequences === 0) this.cancel(job);
  }

  private refused({ id, retry, message }: Refusal): void {
    const job = this.attempts.find(id);
    if (!job?.attempt) return;
    if (retry) {
      job.attempt.agent.resting = true;
      this.requeue(job, "refused");
    } else {
      this.fail(job, invalid(null, message));
    }
  }

  private evacuate(lost: Agent, cause: LossCause): void {
    const { unit, node, arrangement } = lost.report;
    const mayHold = ({ attempt }: Job): boolean =>
      attempt?.agent === lost ||
      (attempt?.agent.report.unit === unit && attempt.agent.report.arrangement?.epoch !== arrangement?.epoch);
    const jobs = this.attempts.jobs.filter(mayHold);
    if (jobs.length > 0)
      this.context.log.info({ unit, node, cause, prompts: jobs.length }, "replaying an agent's work");
    for (const job of jobs) this.replay(job, cause);
  }

  private replay(job: Job, cause: LossCause | "lost"): void {
    if (!job.attempt) return;
    if (++job.losses <= maxLossesWithoutToken) this.requeue(job, cause);
    else this.fail(job, new ApiError(503, "request_lost", `engines lost this request ${job.losses} times in a row`));
  }

  private requeue(job: Job, cause: LossCause | "lost" | "refused" | "promoted" | "paused"): void {
    if (job.attempt) this.context.metrics.replays.inc({ cause });
    this.queue.remove(job);
    this.attempts.end(job);
    for (const sample of job.samples.values()) sample.restart();
    if (cause === "promoted") job.priority = 0;
    this.queue.add(job, "returned");
  }

  private fail(job: Job, error: ApiError): void {
    this.cancel(job);
    job.fail(error);
  }

  private check(): void {
    const { bus, clock, config } = this.context;
    // While NATS is away, silence says nothing about the agents.
    if (bus.connected) {
      for (const job of lostJobs(this.attempts.jobs, this.fleet)) this.replay(job, "lost");
      this.attempts.renewLease();
    }
    if (!this.controls.paused) for (const job of starvedJobs(this.tiers)) this.requeue(job, "promoted");
    this.dispatch();
    if (this.controls.paused) return;
    const { holdMs } = config.limits;
    for (const job of jobsHeldSince(clock.now() - holdMs, this.tiers)) {
      this.fail(job, heldTooLong(this.fleet.serving, this.controls.weights.version, holdMs));
    }
  }

  private report(closed?: true): void {
    const { bus, clock, metrics } = this.context;
    const tiers = this.tiers.map((traffic) => traffic.load(clock.now()));
    for (const { tier, queued, active } of tiers) {
      metrics.queued.set({ tier }, queued);
      metrics.active.set({ tier }, sumOf(Object.values(active), Number));
    }
    metrics.agents.set(this.fleet.serving.length);
    if (this.fleet.serving.length === 0) at(tiers, tiers.length - 1).queued += this.unitsWanted;
    const { instance, running, controls } = this;
    const obeyed = { revision: controls.revision, unconfirmedSerial: this.fleet.unconfirmedSerial };
    bus.publish(this.subjects.gatewayReports, { instance, tiers, ...obeyed, running, closed });
  }
}
