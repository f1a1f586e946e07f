import { durationMs } from "../../src/api/fields.js";
import { conditionOf } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import type { RolloutJob } from "../../src/api/rollout-job.js";
import type { Pod } from "../../src/kube/objects.js";
import { hasEnded, isOverdue, podProblem } from "../../src/kube/pod-status.js";
import type { RolloutProgress } from "../../src/protocol/rollout.js";
import { retryTime, terminationMessage, unknownTierMessage } from "../shared/jobs.js";
import { type StatusFields, timestamp } from "../shared/status.js";

type JobStatus = StatusFields<"RolloutJob">;

interface ObservedRolloutJob {
  service?: MoEService;
  pod?: Pod;
  /** A pod that has the runner's name. It may be a deleted job's runner, and still write to the same file. */
  foreign?: Pod;
  /** The runner's latest report. */
  progress?: RolloutProgress;
  nowMs: number;
}

interface RolloutJobPlan {
  status: JobStatus;
  /** It needs a runner pod. */
  start?: boolean;
  /** Its runner pod must go. */
  stop?: boolean;
}

export function planRolloutJob(job: RolloutJob, observed: ObservedRolloutJob): RolloutJobPlan {
  const { pod, foreign, nowMs } = observed;
  const finalProgress = terminationMessage<RolloutProgress>(pod, "samplesDone");
  const progress = finalProgress ?? observed.progress;
  const status: JobStatus = { phase: "Pending", ...job.status, ...counts(progress) };
  if (pod?.status?.phase === "Succeeded") return { status: finish(status, "Succeeded", undefined, nowMs) };
  const { suspend, deadline } = job.spec;
  // The next runner has another name. Should the old one live after all, one of the two finds the other's line and stops.
  const stuck = [pod, foreign].find((one) => one && isOverdue(one, nowMs));
  if (stuck && !suspend) {
    const message = `pod ${stuck.metadata.name} did not end when it was deleted`;
    return { status: { ...status, message, restarts: (status.restarts ?? 0) + 1 } };
  }
  // A runner that was told to stop has not failed, so the job stays suspended until that pod is gone.
  if (suspend || (status.phase === "Suspended" && pod)) {
    return { status: { ...status, phase: "Suspended", message: undefined, secondsLeft: undefined }, stop: true };
  }
  if (status.phase === "Suspended") Object.assign(status, { phase: "Pending", resumedAt: timestamp(nowMs) });
  if (deadline && nowMs - Date.parse(status.resumedAt ?? job.metadata.creationTimestamp) > durationMs(deadline)) {
    return { status: finish(status, "Failed", `it passed its deadline of ${deadline}`, nowMs), stop: true };
  }
  if (pod && hasEnded(pod)) return { status: afterFailure(job, status, pod, finalProgress, nowMs) };
  if (foreign) return { status: { ...status, message: `waiting for pod ${foreign.metadata.name} to go` } };
  return whileActive(job, status, observed);
}

function whileActive(job: RolloutJob, status: JobStatus, { service, pod, nowMs }: ObservedRolloutJob): RolloutJobPlan {
  if (pod) {
    const phase = pod.status?.phase === "Running" ? "Running" : status.phase;
    const startedAt = status.startedAt ?? timestamp(nowMs);
    return { status: { ...status, phase, startedAt, retryAt: undefined, message: podProblem(pod) } };
  }
  if (status.retryAt && Date.parse(status.retryAt) > nowMs) return { status };

  const name = job.spec.service;
  if (!service) return { status: { ...status, message: `there is no service ${name}` } };
  const unknownTier = unknownTierMessage(job, service);
  if (unknownTier) return { status: finish(status, "Failed", unknownTier, nowMs) };
  const start = conditionOf(service, "Available")?.status === "True";
  return { status: start ? status : { ...status, message: `waiting for service ${name}` }, start };
}

function afterFailure(
  job: RolloutJob,
  status: JobStatus,
  pod: Pod,
  finalProgress: RolloutProgress | undefined,
  nowMs: number,
): JobStatus {
  const message = finalProgress?.failure?.message ?? podProblem(pod);
  const restarts = status.restarts ?? 0;
  if (finalProgress?.failure?.permanent || restarts >= job.spec.backoffLimit)
    return finish(status, "Failed", message, nowMs);
  return { ...status, message, restarts: restarts + 1, retryAt: retryTime(restarts, nowMs) };
}

function finish(status: JobStatus, phase: JobStatus["phase"], message: string | undefined, nowMs: number): JobStatus {
  return { ...status, phase, message, secondsLeft: undefined, finishedAt: timestamp(nowMs) };
}

function counts(progress: RolloutProgress | undefined): Partial<JobStatus> {
  if (!progress) return {};
  const { prompts, samplesTotal, samplesDone, tokens, seconds, secondsLeft } = progress;
  return { prompts, samplesTotal, samplesDone, tokens, secondsLeft, seconds: Math.round(seconds * 100) / 100 };
}
