import { isFinished } from "../../src/api/meta.js";
import type { TrainingJob } from "../../src/api/training-job.js";
import { Indexer, RejectedError } from "../../src/kube/client.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { isOwnedBy, keyString, type ObjectKey, type Pod } from "../../src/kube/objects.js";
import { hasEnded, isOverdue } from "../../src/kube/pod-status.js";
import { type TrainingProgress, trainingSubjects } from "../../src/protocol/training.js";
import { range } from "../../src/support/collections.js";
import { type Gang, servedPath, trainerName, trainerPod } from "../pods/trainer.js";
import type { ControllerContext } from "../shared/context.js";
import { ProgressFeeds, progressIntervalMs } from "../shared/jobs.js";
import { labels, refOf } from "../shared/names.js";
import { nodeFault } from "../shared/node-allocator.js";
import { writeStatus } from "../shared/status.js";
import { type ObservedTrainingJob, planTrainingJob } from "./plan.js";

const refusedMs = 15_000;

export function trainingJobReconciler(context: ControllerContext): Reconciler {
  const { cluster, bus, clock } = context;
  const feeds = new ProgressFeeds<TrainingProgress>(
    bus,
    clock,
    (service, uid) => trainingSubjects(service, uid).progress,
  );
  const pods = new Indexer(cluster, "Pod", (pod) => {
    const job = jobOf(pod);
    return job && keyString(job);
  });
  return {
    kind: "TrainingJob",
    watches: (wake) => [
      () => feeds.close(),
      () => pods.close(),
      cluster.watch("TrainingJob", (current, previous) => {
        if (previous && (!current || isFinished(current))) feeds.drop(previous.metadata.uid);
      }),
      cluster.watch("Pod", (current, previous) => {
        const job = jobOf(current ?? previous);
        if (job) wake(job);
      }),
    ],
    async reconcile(key) {
      const job = cluster.get("TrainingJob", key);
      if (!job || job.metadata.deletionTimestamp) return undefined;
      if (!isFinished(job)) return reconcile(context, job, pods.of(key), feeds.take(job));
      // Pods that have ended stay for their logs.
      await remove(
        context,
        pods.of(key).filter((pod) => !hasEnded(pod)),
      );
      return undefined;
    },
  };
}

function jobOf(pod: Pod | undefined): ObjectKey | undefined {
  const name = pod?.metadata.labels?.[labels.trainingJob];
  return name ? { namespace: pod?.metadata.namespace, name } : undefined;
}

async function reconcile(
  context: ControllerContext,
  job: TrainingJob,
  pods: Pod[],
  progress?: TrainingProgress,
): Promise<number> {
  const { cluster, bus, ledger } = context;
  const situation = { ...observe(context, job, pods), progress };
  const { service, pool, gang } = situation;
  const { status, action } = planTrainingJob(job, situation);
  const { phase, attempt = 0, nodes = [] } = status;
  // With no wait since the free nodes were read, nobody else can have taken them.
  ledger.holdForJob(job, status.pool, nodes);

  let delayMs = progressIntervalMs;
  // Pods are made only from a stored status, so that all of them agree on the gang.
  if (action === "start" && gang.length > 0 && service && pool) {
    status.message = await start(context, job, { service, pool, attempt, nodes: nodes.slice(0, gang.length) }, gang);
    if (status.message) delayMs = refusedMs;
  }
  if (action === "pause") {
    const subjects = trainingSubjects(refOf({ ...job.metadata, name: job.spec.service }), job.metadata.uid);
    bus.publish(subjects.pause, { attempt });
  }
  const message = status.message ?? (phase === "Succeeded" ? `trained for ${status.step} steps` : phase.toLowerCase());
  await writeStatus<"TrainingJob">(context, job, status, [
    { type: "Succeeded", holds: phase === "Succeeded", reason: phase, message },
  ]);
  if (isFinished({ status }))
    cluster.record(job, { type: phase === "Succeeded" ? "Normal" : "Warning", reason: phase, message });
  else if (status.restarts !== job.status?.restarts)
    cluster.record(job, { type: "Warning", reason: "Restarting", message });
  await remove(
    context,
    pods.filter((pod) => !gang.includes(pod)),
  );
  return action === "start" && gang.length === 0 ? 0 : delayMs;
}

function observe(
  { cluster, clock, ledger, platform }: ControllerContext,
  job: TrainingJob,
  pods: Pod[],
): ObservedTrainingJob {
  const { metadata, spec, status } = job;
  const service = cluster.get("MoEService", { namespace: metadata.namespace, name: spec.service });
  const poolName = (status?.nodes && status.pool) ?? spec.pool ?? service?.spec.pool;
  const pool = poolName ? cluster.get("GPUPool", { name: poolName }) : undefined;
  const gang = range(status?.pods ?? 0).map((node) =>
    pods.find((pod) => pod.metadata.name === trainerName(job, status?.attempt ?? 0, node) && isOwnedBy(pod, job)),
  );
  const faultOf = (name: string): string | undefined => pool && nodeFault(pool.spec, cluster.get("Node", { name }));
  return {
    service,
    pool,
    agentsSeeCheckpoints: service !== undefined && servedPath(platform, job, service) !== undefined,
    gang,
    leftovers: pods.some((pod) => !gang.includes(pod) && !isOverdue(pod, clock.now())),
    freeNodes: pool ? ledger.free(pool) : [],
    faultyNodes: status?.nodes?.filter(faultOf) ?? [],
    poolIsShort: cluster
      .list("MoEService")
      .some((one) => one.spec.pool === poolName && one.status?.units.some(({ phase }) => phase === "Pending")),
    nowMs: clock.now(),
  };
}

/** Returns why the cluster refused a pod, if it did. */
async function start(
  { cluster, platform }: ControllerContext,
  job: TrainingJob,
  gang: Gang,
  pods: (Pod | undefined)[],
): Promise<string | undefined> {
  try {
    for (const [node, pod] of pods.entries()) if (!pod) await cluster.create(trainerPod(platform, job, gang, node));
    return undefined;
  } catch (error) {
    if (error instanceof RejectedError) return error.message;
    throw error;
  }
}

async function remove({ cluster }: ControllerContext, pods: Pod[]): Promise<void> {
  for (const pod of pods) if (!pod.metadata.deletionTimestamp) await cluster.delete(pod);
}
