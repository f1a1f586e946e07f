import { durationMs, isRecord } from "../../src/api/fields.js";
import { conditionOf } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import type { RolloutJob } from "../../src/api/rollout-job.js";
import type { Pod } from "../../src/kube/objects.js";
import { hasEnded, isOverdue, mainContainerStatus, podProblem } from "../../src/kube/pod-status.js";
import type { RolloutProgress } from "../../src/protocol/rollout.js";
import { type StatusFields, timestamp } from "../shared/status.js";

type JobStatus = StatusFields<"RolloutJob">;

export interface ObservedRolloutJob {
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

export function planRolloutJob(job: RolloutJob, situation: ObservedRolloutJob): RolloutJobPlan {
  const { pod, foreign, nowMs } = situation;
  const lastWords = pod && hasEnded(pod) ? terminationMessage(pod) : undefined;
  const progress = lastWords ?? situation.progress;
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
  if (pod && hasEnded(pod)) return { status: afterFailure(job, status, pod, lastWords, nowMs) };
  if (foreign) return { status: { ...status, message: `waiting for pod ${foreign.metadata.name} to go` } };
  return whileActive(job, status, situation);
}

function whileActive(job: RolloutJob, status: JobStatus, { service, pod, nowMs }: ObservedRolloutJob): RolloutJobPlan {
  if (pod) {
    const phase = pod.status?.phase === "Running" ? "Running" : status.phase;
    const startedAt = status.startedAt ?? timestamp(nowMs);
    return { status: { ...status, phase, startedAt, retryAt: undefined, message: podProblem(pod) } };
  }
  if (status.retryAt && Date.parse(status.retryAt) > nowMs) return { status };

  const { service: name, tier } = job.spec;
  if (!service) return { status: { ...status, message: `there is no service ${name}` } };
  const tiers = service.spec.tiers?.map((one) => one.name) ?? ["default"];
  if (tier && !tiers.includes(tier)) {
    return { status: finish(status, "Failed", `service ${name} has no tier ${tier}, only ${tiers.join(", ")}`, nowMs) };
  }
  const start = conditionOf(service, "Available")?.status === "True";
  return { status: start ? status : { ...status, message: `waiting for service ${name}` }, start };
}

function afterFailure(
  job: RolloutJob,
  status: JobStatus,
  pod: Pod,
  lastWords: RolloutProgress | undefined,
  nowMs: number,
): JobStatus {
  const message = lastWords?.failure?.message ?? podProblem(pod);
  const restarts = status.restarts ?? 0;
  if (lastWords?.failure?.permanent || restarts >= job.spec.backoffLimit)
    return finish(status, "Failed", message, nowMs);
  const retryAt = timestamp(nowMs + Math.min(1000 * 2 ** restarts, 300_000));
  return { ...status, message, restarts: restarts + 1, retryAt };
}

function finish(status: JobStatus, phase: JobStatus["phase"], message: string | undefined, nowMs: number): JobStatus {
  return { ...status, phase, message, secondsLeft: undefined, finishedAt: timestamp(nowMs) };
}

function counts(progress: RolloutProgress | undefined): Partial<JobStatus> {
  if (!progress) return {};
  const { prompts, samplesTotal, samplesDone, tokens, seconds, secondsLeft } = progress;
  return { prompts, samplesTotal, samplesDone, tokens, secondsLeft, seconds: Math.round(seconds * 100) / 100 };
}

/** A runner that crashed leaves the end of its log instead. */
function terminationMessage(pod: Pod): RolloutProgress | undefined {
  try {
    const message: unknown = JSON.parse(mainContainerStatus(pod)?.state?.terminated?.message ?? "");
    return isRecord(message) && "samplesDone" in message ? (message as unknown as RolloutProgress) : undefined;
  } catch {
    return undefined;
  }
}
