import { reportStaleMs } from "../../protocol/reports.js";
import type { Agent } from "./fleet.js";
import type { Job } from "./job.js";

/** How long the operator has to say that it will turn a unit to `cp`. */
const answerMs = 3000;

/** Decides whether a job that no agent can hold now waits for `cp`. It does if a policy is there to bring that. */
export class LongJobs {
  private offeredAt = Number.NEGATIVE_INFINITY;

  offered(now: number): void {
    this.offeredAt = now;
  }

  hold(job: Job, agents: Agent[], now: number): boolean {
    const tokens = job.spec.promptTokenIds.length + job.outputTokensNeeded;
    if (!agents.some(({ report }) => tokens <= (report.signals.sequenceTokenCapacity?.cp ?? 0))) return false;
    job.heldForCp ??= { tokens, since: now };
    return now < Math.max(job.heldForCp.since + answerMs, this.offeredAt + reportStaleMs);
  }
}
