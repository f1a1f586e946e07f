import { deviceResourceOf, type GPUPool } from "../../src/api/gpu-pool.js";
import { conditionOf, isFinished } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { historyLength, type TrainingJob } from "../../src/api/training-job.js";
import { Indexer, watchMapped } from "../../src/kube/client.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { isOwnedBy, type Pod } from "../../src/kube/objects.js";
import { hasEnded, isOverdue, podProblem } from "../../src/kube/pod-status.js";
import type { FailureReport } from "../../src/protocol/controls.js";
import { type TrainerExit, type TrainingProgress, trainingSubjects } from "../../src/protocol/training.js";
import { range } from "../../src/support/collections.js";
import { servedPath, trainerName, trainerPod } from "../pods/trainer.js";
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
import { nodeFault } from "../shared/node-allocator.js";
import { type StatusFields, timestamp, writeRunStatus } from "../shared/status.js";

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
  // There has been no `await` since the free nodes were read, so nobody else can have taken them.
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

type JobStatus = StatusFields<"TrainingJob">;

interface ObservedTrainingJob {
  service?: MoEService;
  pool?: GPUPool;
  agentsSeeCheckpoints: boolean;
  /** The current attempt's pods, in order, with gaps for those that do not exist. */
  gang: (Pod | undefined)[];
  /** Whether pods of an earlier attempt still exist, and might still write a checkpoint. */
  leftovers: boolean;
  freeNodes: string[];
  /** Those of the job's nodes that should run no new pod. */
  faultyNodes: string[];
  /** Whether a service of the pool has a unit that waits for nodes. */
  poolIsShort: boolean;
  progress?: TrainingProgress;
  nowMs: number;
}

interface TrainingJobPlan {
  status: JobStatus;
  /** `start` creates the gang's missing pods. `pause` asks the gang to exit after its step, so that it can resize. */
  action?: "start" | "pause";
}

function planTrainingJob(job: TrainingJob, observed: ObservedTrainingJob): TrainingJobPlan {
  const { gang, nowMs } = observed;
  const exits = gang.map((pod) => terminationMessage<TrainerExit>(pod, "outcome"));
  const reported = withProgress({ phase: "Pending", attempt: 0, ...job.status }, observed.progress);
  const status = withProgress(reported, exits[0]?.progress);
  if (exits[0]?.outcome === "succeeded") return { status: finish(status, "Succeeded", undefined, nowMs) };
  if (exits[0]?.outcome === "paused") return { status: nextAttempt(status) };

  // If the first pod exited with 0 but left no termination message, the next attempt finds out where the job is.
  const lost = gang.findIndex((pod, node) => {
    if (!pod) return status.phase === "Running";
    return pod.metadata.deletionTimestamp || (node === 0 ? hasEnded(pod) : pod.status?.phase === "Failed");
  });
  if (lost >= 0) {
    const failures = exits.flatMap((exit) => exit?.failure ?? []);
    const cause = failures.find(({ permanent }) => permanent) ?? failures[0];
    const message = cause?.message ?? (gang[lost] && podProblem(gang[lost])) ?? `trainer pod ${lost} has gone`;
    return { status: afterFailure(job, status, { message, permanent: cause?.permanent ?? false }, nowMs) };
  }
  if (gang.length === 0) return admit(job, status, observed);
  if (!gang.every((pod) => pod !== undefined)) return { status, action: "start" };

  const nodes = wantedNodes(job, status, observed);
  const resize = nodes.length > 0 && nodes.join() !== status.nodes?.slice(0, gang.length).join();
  // Nodes to be given up stay held until their pods have ended.
  const held = [...new Set([...(status.nodes?.slice(0, gang.length) ?? []), ...nodes])];
  const message = gang.map(podProblem).find(Boolean);
  return { status: { ...status, phase: "Running", nodes: held, message }, action: resize ? "pause" : undefined };
}

/** The job's nodes and the free ones, up to the most that it may take. Returns none if they are too few. */
function wantedNodes({ spec }: TrainingJob, { nodes = [] }: JobStatus, observed: ObservedTrainingJob): string[] {
  const { min, max = min } = spec.nodes;
  const usable = [...nodes.filter((node) => !observed.faultyNodes.includes(node)), ...observed.freeNodes];
  return usable.length < min ? [] : usable.slice(0, observed.poolIsShort ? min : max);
}

function admit(job: TrainingJob, status: JobStatus, observed: ObservedTrainingJob): TrainingJobPlan {
  const { service, pool, leftovers, nowMs } = observed;
  const wait = (message: string): TrainingJobPlan => ({ status: { ...status, nodes: undefined, message } });
  if (leftovers || (status.retryAt && Date.parse(status.retryAt) > nowMs)) return { status };
  if (!service) return wait(`there is no service ${job.spec.service}`);
  if (!pool) return wait(`there is no pool ${job.spec.pool ?? service.spec.pool}`);
  const problem =
    unknownTierMessage(job, service) ??
    whyUnsupported(job, service, pool) ??
    whyWeightsCannotSync(job, service, observed.agentsSeeCheckpoints);
  if (problem) return { status: finish(status, "Failed", problem, nowMs) };
  // A service that scales to zero is ready but not available.
  if (!["Available", "Ready"].some((type) => conditionOf(service, type)?.status === "True")) {
    return wait(`waiting for service ${job.spec.service}`);
  }
  const nodes = wantedNodes(job, status, observed);
  if (nodes.length === 0) {
    return wait(
      `waiting for nodes: it needs ${job.spec.nodes.min}, and pool ${pool.metadata.name} has ${observed.freeNodes.length} free`,
    );
  }
  const startedAt = status.startedAt ?? timestamp(nowMs);
  const started = { pool: pool.metadata.name, nodes, pods: nodes.length, startedAt };
  return { status: { ...status, ...started, retryAt: undefined, message: undefined }, action: "start" };
}

function whyUnsupported({ spec }: TrainingJob, service: MoEService, pool: GPUPool): string | undefined {
  if (deviceResourceOf(pool.spec) !== "cpu") {
    return `the trainer computes on CPUs, and pool ${pool.metadata.name} has ${pool.spec.accelerator}; set spec.pool to a cpu pool`;
  }
  const { apiKeysSecret, controlKeySecret } = service.spec.gateway;
  if (apiKeysSecret && !controlKeySecret)
    return `service ${spec.service} needs gateway.controlKeySecret to take new weights`;
  return undefined;
}

/** Finds what would otherwise fail the job at its first weight sync, after the work of a whole step. */
function whyWeightsCannotSync({ spec }: TrainingJob, service: MoEService, sharesFiles: boolean): string | undefined {
  if (service.spec.engine === "builtin" && service.spec.builtin?.weights !== "int8") return undefined;
  const cause = `service ${spec.service} takes new weights only from files`;
  if (!sharesFiles) return `${cause}; keep its model and the checkpoints on one claim`;
  return spec.checkpoints.every > 1 ? `${cause}; set checkpoints.every to 1` : undefined;
}

function afterFailure(job: TrainingJob, status: JobStatus, failure: FailureReport, nowMs: number): JobStatus {
  const { message, permanent } = failure;
  const { failures = 0, restarts = 0 } = status;
  if (permanent || failures >= job.spec.backoffLimit) return finish(status, "Failed", message, nowMs);
  const retryAt = retryTime(failures, nowMs);
  return { ...nextAttempt(status), message, retryAt, failures: failures + 1, restarts: restarts + 1 };
}

function nextAttempt(status: JobStatus): JobStatus {
  return { ...status, phase: "Pending", attempt: (status.attempt ?? 0) + 1, pods: undefined, activity: undefined };
}

function finish(status: JobStatus, phase: JobStatus["phase"], message: string | undefined, nowMs: number): JobStatus {
  return {
    ...status,
    phase,
    message,
    nodes: undefined,
    pods: undefined,
    activity: undefined,
    finishedAt: timestamp(nowMs),
  };
}

/** Merges a progress report into the status. Steps after the reported one were lost with an earlier attempt. */
function withProgress(status: JobStatus, progress: TrainingProgress | undefined): JobStatus {
  if (!progress || progress.attempt !== status.attempt) return status;
  const { step, activity, checkpoint, plan } = progress;
  const from = progress.history[0]?.step ?? step + 1;
  const earlier = (status.history ?? []).filter((record) => record.step < from);
  const history = [...earlier, ...progress.history].slice(-historyLength);
  const failures = checkpoint === status.checkpoint ? status.failures : undefined;
  return { ...status, step, activity, checkpoint, plan, history, failures, reward: history.at(-1)?.reward };
}
