import { isFinished } from "../../src/api/meta.js";
import type { RolloutJob, RolloutJobStatus } from "../../src/api/rollout-job.js";
import { RejectedError } from "../../src/kube/client.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { isOwnedBy } from "../../src/kube/objects.js";
import { type RolloutProgress, unfinishedPathOf } from "../../src/protocol/rollout.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { runnerName, runnerPod } from "../pods/rollout.js";
import type { ControllerContext } from "../shared/context.js";
import { ProgressFeeds, progressIntervalMs } from "../shared/jobs.js";
import { labels } from "../shared/names.js";
import { writeStatus } from "../shared/status.js";
import { planRolloutJob } from "./plan.js";

const refusedMs = 15_000;

export function rolloutJobReconciler(context: ControllerContext): Reconciler {
  const { cluster, bus, clock } = context;
  const feeds = new ProgressFeeds(bus, clock, (service, uid) => new Subjects(service).rolloutProgress(uid));
  return {
    kind: "RolloutJob",
    watches: (wake) => [
      () => feeds.close(),
      cluster.watch("RolloutJob", (current, previous) => {
        if (previous && (!current || isFinished(current))) feeds.drop(previous.metadata.uid);
      }),
      cluster.watch("Pod", (current, previous) => {
        const metadata = (current ?? previous)?.metadata;
        const name = metadata?.labels?.[labels.job];
        if (name) wake({ namespace: metadata?.namespace, name });
      }),
    ],
    async reconcile(key) {
      const job = cluster.get("RolloutJob", key);
      return job && !job.metadata.deletionTimestamp && !isFinished(job) ? reconcile(context, feeds, job) : undefined;
    },
  };
}

async function reconcile(
  context: ControllerContext,
  feeds: ProgressFeeds<RolloutProgress>,
  job: RolloutJob,
): Promise<number | undefined> {
  const { cluster, clock, platform } = context;
  const { namespace } = job.metadata;
  const service = cluster.get("MoEService", { namespace, name: job.spec.service });
  const named = cluster.get("Pod", { namespace, name: runnerName(job) });
  const [pod, foreign] = named && isOwnedBy(named, job) ? [named] : [undefined, named];
  const situation = { service, pod, foreign, progress: feeds.take(job), nowMs: clock.now() };
  const { status, start, stop } = planRolloutJob(job, situation);
  let delayMs = progressIntervalMs;
  if (stop && pod && !pod.metadata.deletionTimestamp) await cluster.delete(pod);
  if (start && service) {
    try {
      await cluster.create(runnerPod(platform, job, service));
    } catch (error) {
      if (!(error instanceof RejectedError)) throw error;
      status.message = error.message;
      delayMs = refusedMs;
    }
  }
  const { phase } = status;
  const message = status.message ?? (phase === "Succeeded" ? outcomeOf(job, status) : phase.toLowerCase());
  await writeStatus<"RolloutJob">(context, job, status, [
    { type: "Succeeded", holds: phase === "Succeeded", reason: phase, message },
  ]);
  if (!isFinished({ status })) return delayMs;
  cluster.record(job, { type: phase === "Succeeded" ? "Normal" : "Warning", reason: phase, message });
  return undefined;
}

function outcomeOf({ spec }: RolloutJob, { samplesTotal = 0, samplesDone = 0 }: Partial<RolloutJobStatus>): string {
  const wrote = `wrote ${spec.output.path}`;
  if (spec.stopAfterFraction === undefined) return wrote;
  return `${wrote}, and kept ${samplesTotal - samplesDone} unfinished in ${unfinishedPathOf(spec.output.path)}`;
}
