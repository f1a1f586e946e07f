import { durationMs } from "../../src/api/fields.js";
import { conditionOf, isFinished } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import type { RolloutJob, RolloutJobStatus } from "../../src/api/rollout-job.js";
import { watchMapped } from "../../src/kube/client.js";
import type { Reconciler, Requeue } from "../../src/kube/manager.js";
import { isOwnedBy, type Pod } from "../../src/kube/objects.js";
import { hasEnded, isOverdue, podProblem } from "../../src/kube/pod-status.js";
import type { FailureReport } from "../../src/protocol/controls.js";
import { type RolloutProgress, rolloutProgressSubject, unfinishedPathOf } from "../../src/protocol/rollout.js";
import { runnerName, runnerPod } from "../pods/rollout.js";
import type { ControllerContext } from "../shared/context.js";
import {
  createPods,
  ProgressFeeds,
  progressIntervalMs,
  rejectedRetryMs,
  retryTime,
  terminationMessage,
  unknownTierMessage,
} from "../shared/jobs.js";
import { labels, namedByLabel, serviceOf } from "../shared/names.js";
import { type StatusFields, timestamp, writeRunStatus } from "../shared/status.js";

/** Runs one runner pod for each RolloutJob, replaces it when it fails, and copies its progress to the status. */
export function rolloutJobReconciler(context: ControllerContext): Reconciler {
  const { client } = context;
  const feeds = new ProgressFeeds(context, "RolloutJob", rolloutProgressSubject);
  return {
    kind: "RolloutJob",
    watches: (enqueue) => [() => feeds.close(), watchMapped(client, "Pod", namedByLabel(labels.job), enqueue)],
    async reconcile(key) {
      const job = client.get("RolloutJob", key);
      if (!job || job.metadata.deletionTimestamp || isFinished(job)) return undefined;
      return reconcile(context, job, feeds.take(job));
    },
  };
}

async function reconcile(context: ControllerContext, job: RolloutJob, progress?: RolloutProgress): Promise<Requeue> {
  const { client, clock, platform } = context;
  const service = client.get("MoEService", serviceOf(job));
  const named = client.get("Pod", { namespace: job.metadata.namespace, name: runnerName(job) });
  const [pod, foreign] = named && isOwnedBy(named, job) ? [named] : [undefined, named];
  const { status, start, stop } = planRolloutJob(job, { service, pod, foreign, progress, nowMs: clock.now() });
  if (stop && pod && !pod.metadata.deletionTimestamp) await client.delete(pod);
  const rejection = start && service ? await createPods(client, [runnerPod(platform, job, service)]) : undefined;
  if (rejection) status.message = rejection;
  const message =
    status.message ?? (status.phase === "Succeeded" ? outcomeOf(job, status) : status.phase.toLowerCase());
  await writeRunStatus<"RolloutJob">(context, job, status, message);
  if (isFinished({ status })) return undefined;
  return rejection ? rejectedRetryMs : progressIntervalMs;
}

function outcomeOf({ spec }: RolloutJob, { samplesTotal = 0, samplesDone = 0 }: Partial<RolloutJobStatus>): string {
  const wrote = `wrote ${spec.output.path}`;
  if (spec.stopAfterFraction === undefined) return wrote;
  return `${wrote}, and kept ${samplesTotal - samplesDone} unfinished in ${unfinishedPathOf(spec.output.path)}`;
}

type JobStatus = StatusFields<"RolloutJob">;

interface ObservedRolloutJob {
  service?: MoEService;
  pod?: Pod;
  /** Another owner's pod with the runner's name. It may be a deleted job's runner that still writes the same file. */
  foreign?: Pod;
  /** The runner's latest report. */
  progress?: RolloutProgress;
  nowMs: number;
}

interface RolloutJobPlan {
  status: JobStatus;
  /** Whether to create the runner pod. */
  start?: boolean;
  /** Whether to delete the runner pod. */
  stop?: boolean;
}

function planRolloutJob(job: RolloutJob, observed: ObservedRolloutJob): RolloutJobPlan {
  const { pod, foreign, nowMs } = observed;
  const finalProgress = terminationMessage<RolloutProgress>(pod, "samplesDone");
  const progress = finalProgress ?? observed.progress;
  const status: JobStatus = { phase: "Pending", ...job.status, ...counts(progress) };
  if (pod?.status?.phase === "Succeeded") return { status: finish(status, "Succeeded", undefined, nowMs) };
  const { suspend, deadline } = job.spec;
  // The next runner gets another name. If the old one still runs, one of the two sees the other's line and stops.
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
  if (pod && hasEnded(pod)) {
    return { status: afterFailure(job, status, { message: podProblem(pod), ...finalProgress?.failure }, nowMs) };
  }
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

function afterFailure(job: RolloutJob, status: JobStatus, failure: Partial<FailureReport>, nowMs: number): JobStatus {
  const { message, permanent } = failure;
  const restarts = status.restarts ?? 0;
  if (permanent || restarts >= job.spec.backoffLimit) return finish(status, "Failed", message, nowMs);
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
