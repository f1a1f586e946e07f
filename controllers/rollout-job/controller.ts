import { isFinished } from "../../src/api/meta.js";
import type { RolloutJob, RolloutJobStatus } from "../../src/api/rollout-job.js";
import { watchMapped } from "../../src/kube/client.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { isOwnedBy } from "../../src/kube/objects.js";
import { type RolloutProgress, rolloutProgressSubject, unfinishedPathOf } from "../../src/protocol/rollout.js";
import { runnerName, runnerPod } from "../pods/rollout.js";
import type { ControllerContext } from "../shared/context.js";
import { createPods, ProgressFeeds, progressIntervalMs, rejectedRetryMs } from "../shared/jobs.js";
import { labels, namedByLabel, serviceOf } from "../shared/names.js";
import { writeRunStatus } from "../shared/status.js";
import { planRolloutJob } from "./plan.js";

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

async function reconcile(
  context: ControllerContext,
  job: RolloutJob,
  progress?: RolloutProgress,
): Promise<number | undefined> {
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
