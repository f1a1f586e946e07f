import { deviceResourceOf, type GPUPool } from "../../src/api/gpu-pool.js";
import { conditionOf } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { historyLength, type TrainingJob } from "../../src/api/training-job.js";
import type { Pod } from "../../src/kube/objects.js";
import { hasEnded, podProblem } from "../../src/kube/pod-status.js";
import type { TrainerExit, TrainingProgress } from "../../src/protocol/training.js";
import { retryTime, terminationMessage, unknownTierMessage } from "../shared/jobs.js";
import { type StatusFields, timestamp } from "../shared/status.js";

type JobStatus = StatusFields<"TrainingJob">;

export interface ObservedTrainingJob {
  service?: MoEService;
  pool?: GPUPool;
  agentsSeeCheckpoints: boolean;
  /** The present attempt's pods, in order, with gaps for those that do not exist. */
  gang: (Pod | undefined)[];
  /** Pods of an earlier attempt have not gone yet, and might still write a checkpoint. */
  leftovers: boolean;
  freeNodes: string[];
  /** Those of the job's nodes that should run no new pod. */
  faultyNodes: string[];
  /** A service of the pool has a unit that waits for nodes. */
  poolIsShort: boolean;
  progress?: TrainingProgress;
  nowMs: number;
}

interface TrainingJobPlan {
  status: JobStatus;
  /** `start` makes the pods that the gang lacks. `pause` asks it to end after its step, for one of another size. */
  action?: "start" | "pause";
}

export function planTrainingJob(job: TrainingJob, observed: ObservedTrainingJob): TrainingJobPlan {
  const { gang, nowMs } = observed;
  const exits = gang.map((pod) => terminationMessage<TrainerExit>(pod, "outcome"));
  const reported = withProgress({ phase: "Pending", attempt: 0, ...job.status }, observed.progress);
  const status = withProgress(reported, exits[0]?.progress);
  if (exits[0]?.outcome === "succeeded") return { status: finish(status, "Succeeded", undefined, nowMs) };
  if (exits[0]?.outcome === "paused") return { status: nextAttempt(status) };

  // The first pod may also have exited with 0 but no last words, and then the next attempt finds out where the job is.
  const lost = gang.findIndex((pod, node) => {
    if (!pod) return status.phase === "Running";
    return pod.metadata.deletionTimestamp || (node === 0 ? hasEnded(pod) : pod.status?.phase === "Failed");
  });
  if (lost >= 0) {
    const failures = exits.flatMap((exit) => exit?.failure ?? []);
    const cause = failures.find(({ permanent }) => permanent) ?? failures[0];
    const message = cause?.message ?? (gang[lost] && podProblem(gang[lost])) ?? `trainer pod ${lost} has gone`;
    return { status: afterFailure(job, status, message, cause?.permanent ?? false, nowMs) };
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

/** The nodes that it holds and those that are free, up to the most that it may take. None if they are too few. */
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
    whyWeightsCannotSync(job, service, observed);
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

/** Such a job would fail at its first sync, after the work of a whole step. */
function whyWeightsCannotSync(
  { spec }: TrainingJob,
  { spec: served }: MoEService,
  { agentsSeeCheckpoints }: ObservedTrainingJob,
): string | undefined {
  if (served.engine === "builtin" && served.builtin?.weights !== "int8") return undefined;
  const cause = `service ${spec.service} takes new weights only from files`;
  if (!agentsSeeCheckpoints) return `${cause}; keep its model and the checkpoints on one claim`;
  return spec.checkpoints.every > 1 ? `${cause}; set checkpoints.every to 1` : undefined;
}

function afterFailure(
  job: TrainingJob,
  status: JobStatus,
  message: string,
  permanent: boolean,
  nowMs: number,
): JobStatus {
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

/** Steps after the reported one were lost with an earlier attempt. */
function withProgress(status: JobStatus, progress: TrainingProgress | undefined): JobStatus {
  if (!progress || progress.attempt !== status.attempt) return status;
  const { step, activity, checkpoint, plan } = progress;
  const from = progress.history[0]?.step ?? step + 1;
  const history = [...(status.history ?? []).filter((record) => record.step < from), ...progress.history].slice(
    -historyLength,
  );
  const failures = checkpoint === status.checkpoint ? status.failures : undefined;
  return { ...status, step, activity, checkpoint, plan, history, failures, reward: history.at(-1)?.reward };
}
