import { isFinished } from "../../src/api/meta.js";
import type { TrainingJob } from "../../src/api/training-job.js";
import { Indexer, watchMapped } from "../../src/kube/client.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { isOwnedBy, type Pod } from "../../src/kube/objects.js";
import { hasEnded, isOverdue } from "../../src/kube/pod-status.js";
import { type TrainingProgress, trainingSubjects } from "../../src/protocol/training.js";
import { range } from "../../src/support/collections.js";
import { servedPath, trainerName, trainerPod } from "../pods/trainer.js";
import type { ControllerContext } from "../shared/context.js";
import { createPods, ProgressFeeds, progressIntervalMs, rejectedRetryMs } from "../shared/jobs.js";
import { labels, namedByLabel, serviceOf } from "../shared/names.js";
import { nodeFault } from "../shared/node-allocator.js";
import { writeRunStatus } from "../shared/status.js";
import { type ObservedTrainingJob, planTrainingJob } from "./plan.js";

/** Runs each TrainingJob as a gang of trainer pods, and replaces the whole gang after a failure or for a resize. */
export function trainingJobReconciler(context: ControllerContext): Reconciler {
  const { client } = context;
  const feeds = new ProgressFeeds(context, "TrainingJob", (service, uid) => trainingSubjects(service, uid).progress);
  const jobOf = namedByLabel(labels.trainingJob);
  const pods = new Indexer(client, "Pod", jobOf);
  return {
    kind: "TrainingJob",
    watches: (enqueue) => [() => feeds.close(), pods.close, watchMapped(client, "Pod", jobOf, enqueue)],
    async reconcile(key) {
      const job = client.get("TrainingJob", key);
      if (!job || job.metadata.deletionTimestamp) return undefined;
      if (!isFinished(job)) return reconcile(context, job, pods.of(key), feeds.take(job));
      // Pods that have ended are kept for their logs.
      const unfinished = pods.of(key).filter((pod) => !hasEnded(pod));
      return void (await deletePods(context, unfinished));
    },
  };
}

async function reconcile(
  context: ControllerContext,
  job: TrainingJob,
  pods: Pod[],
  progress?: TrainingProgress,
): Promise<number> {
  const { client, bus, allocator, platform } = context;
  const observed = { ...observe(context, job, pods), progress };
  const { service, pool, gang } = observed;
  const { status, action } = planTrainingJob(job, observed);
  const { phase, attempt = 0, nodes = [] } = status;
  // With no wait since the free nodes were read, nobody else can have taken them.
  allocator.assignToJob(job, status.pool, nodes);

  let delayMs = progressIntervalMs;
  // Pods are made only from a stored status, so that all of them agree on the gang.
  if (action === "start" && gang.length > 0 && service && pool) {
    const spec = { service, pool, attempt, nodes: nodes.slice(0, gang.length) };
    const missing = gang.flatMap((pod, node) => (pod ? [] : trainerPod(platform, job, spec, node)));
    status.message = await createPods(client, missing);
    if (status.message) delayMs = rejectedRetryMs;
  }
  if (action === "pause") bus.publish(trainingSubjects(serviceOf(job), job.metadata.uid).pause, { attempt });
  const message = status.message ?? (phase === "Succeeded" ? `trained for ${status.step} steps` : phase.toLowerCase());
  await writeRunStatus<"TrainingJob">(context, job, status, message);
  const restarts = !isFinished({ status }) && status.restarts !== job.status?.restarts;
  if (restarts) client.record(job, { type: "Warning", reason: "Restarting", message });
  const leftovers = pods.filter((pod) => !gang.includes(pod));
  await deletePods(context, leftovers);
  return action === "start" && gang.length === 0 ? 0 : delayMs;
}

function observe(
  { client, clock, allocator, platform }: ControllerContext,
  job: TrainingJob,
  pods: Pod[],
): ObservedTrainingJob {
  const { spec, status } = job;
  const service = client.get("MoEService", serviceOf(job));
  const poolName = (status?.nodes && status.pool) ?? spec.pool ?? service?.spec.pool;
  const pool = poolName ? client.get("GPUPool", { name: poolName }) : undefined;
  const gang = range(status?.pods ?? 0).map((node) =>
    pods.find((pod) => pod.metadata.name === trainerName(job, status?.attempt ?? 0, node) && isOwnedBy(pod, job)),
  );
  const faultOf = (name: string): string | undefined => pool && nodeFault(pool.spec, client.get("Node", { name }));
  return {
    service,
    pool,
    agentsSeeCheckpoints: service !== undefined && servedPath(platform, job, service) !== undefined,
    gang,
    leftovers: pods.some((pod) => !gang.includes(pod) && !isOverdue(pod, clock.now())),
    freeNodes: pool ? allocator.free(pool) : [],
    faultyNodes: status?.nodes?.filter(faultOf) ?? [],
    poolIsShort: client
      .list("MoEService")
      .some((one) => one.spec.pool === poolName && one.status?.units.some(({ phase }) => phase === "Pending")),
    nowMs: clock.now(),
  };
}

async function deletePods({ client }: ControllerContext, pods: Pod[]): Promise<void> {
  for (const pod of pods) if (!pod.metadata.deletionTimestamp) await client.delete(pod);
}
