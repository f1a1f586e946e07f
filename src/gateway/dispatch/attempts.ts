import { randomBytes } from "node:crypto";
import type { Bus } from "../../protocol/bus.js";
import type { GenerationId } from "../../protocol/generation.js";
import type { Subjects } from "../../protocol/subjects.js";
import { ApiError } from "../api-error.js";
import type { Agent } from "./fleet.js";
import type { Job } from "./job.js";

/** The jobs that agents hold for this gateway, and everything that it tells them. */
export class Attempts {
  /** New at every start, so that late tokens for a predecessor are never taken for ours. */
  readonly gateway: string = randomBytes(6).toString("hex");
  private readonly byId = new Map<GenerationId, Job>();
  private serial = 0;

  constructor(
    private readonly bus: Bus,
    private readonly subjects: Subjects,
  ) {}

  get jobs(): Job[] {
    return [...this.byId.values()];
  }

  find(id: GenerationId): Job | undefined {
    return this.byId.get(id);
  }

  start(job: Job, agent: Agent, unconfirmedSerial?: number): void {
    const id: GenerationId = `${this.gateway}:${++this.serial}`;
    const { instance, capabilities } = agent.report;
    job.attempt = { id, agent };
    job.heldForCp = undefined;
    agent.count(job.priority, job.sequences);
    this.byId.set(id, job);
    const generation = job.generation(id, capabilities.maxSequenceTokens);
    try {
      this.bus.publish(this.subjects.generations(instance), { ...generation, unconfirmedSerial });
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      const message = `this prompt and its samples cannot be sent to an agent: ${error.message}; lower n`;
      job.fail(new ApiError(413, "request_too_large", message, "n"));
    }
  }

  cancelSample(id: GenerationId, sample: number): void {
    this.bus.publish(this.subjects.notices, { type: "cancel", id, sample });
  }

  sampleFinished(job: Job): void {
    job.sequences -= 1;
    job.attempt?.agent.count(job.priority, -1);
  }

  /** From here on, whatever still arrives for the attempt is ignored. */
  end(job: Job): void {
    if (!job.attempt) return;
    const { id, agent } = job.attempt;
    job.attempt = undefined;
    agent.count(job.priority, -job.sequences);
    this.byId.delete(id);
    if (job.sequences > 0) this.bus.publish(this.subjects.notices, { type: "cancel", id });
  }

  renewLease(): void {
    this.bus.publish(this.subjects.notices, { type: "lease", gateway: this.gateway, ids: [...this.byId.keys()] });
  }
}
