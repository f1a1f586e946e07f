import type { TrainerConfig } from "../../../api/training-job.js";
import { type Communicator, openCommunicator } from "../../../distributed/collective/communicator.js";
import type { ProcessGroup } from "../../../distributed/collective/process-group.js";
import type { PodMemory } from "../../../distributed/transport/pod-memory.js";
import type { RankAddress } from "../../../distributed/transport/transport.js";
import type { NatsAccess } from "../../../protocol/bus.js";
import { trainingSubjects } from "../../../protocol/training.js";
import { range } from "../../../support/collections.js";
import type { Logger } from "../../../support/log.js";
import type { TrainingPlan } from "../plan.js";
import type { TrainStep } from "../trainer.js";
import type { SavedJob } from "./checkpoint-store.js";

/** This is long enough for a pod to pull its image, and for a slow stage to finish a pass. */
export const workerTimeoutMs = 1_800_000;

/** What the first pod's main thread broadcasts to all ranks. Each rank answers when it is done. */
export type TrainerCommand =
  | { type: "open"; plan: TrainingPlan; folder: string; resume: boolean }
  | { type: "update"; update: TrainStep }
  | { type: "save"; folder: string; job: SavedJob }
  /** Lets the service fetch the weights, until the next update. */
  | { type: "offer"; name: string }
  | { type: "stop" };

/** What a pod's threads need in order to connect. It is plain data, so that it can be passed to a worker thread. */
export interface TrainerPodContext {
  config: TrainerConfig;
  /** The shared memory of the pod's ranks, followed by that of its main thread. */
  pod: PodMemory;
  nats: NatsAccess;
  host: string;
  secret?: string;
}

function addressOf({ job }: TrainerConfig, node: number, device: number): RankAddress {
  return { instance: `trainer-${job.attempt}-${node}`, device };
}

export function trainerRanks(config: TrainerConfig): RankAddress[] {
  return range(config.nodes).flatMap((node) => range(config.devices).map((device) => addressOf(config, node, device)));
}

/**
 * Joins the group that carries commands. As in verl's single-controller design, one controller drives all ranks. It is
 * the first pod's main thread, and is member 0 of the group. The ranks follow in order.
 */
export async function joinWorkerGroup(
  context: TrainerPodContext,
  device: number,
  log: Logger,
): Promise<{ communicator: Communicator; workers: ProcessGroup }> {
  const { config, pod, nats, host, secret } = context;
  const subject = trainingSubjects(config.service, config.job.uid).ranks;
  const network = config.nodes > 1 ? { nats, subject, direct: secret ? { host, secret } : undefined } : undefined;
  const communicator = await openCommunicator({ address: addressOf(config, config.node, device), pod, network, log });
  const ranks = [addressOf(config, 0, config.devices), ...trainerRanks(config)];
  const workers = communicator.newGroup({ epoch: 1, name: "orders", ranks, timeoutMs: workerTimeoutMs });
  return { communicator, workers };
}

/** Runs a command on every rank, and resolves with the first rank's answer once all have answered. */
export async function runOnWorkers<Answer>(workers: ProcessGroup, command: TrainerCommand): Promise<Answer> {
  await workers.broadcastJson(0, command);
  const answers = await Promise.all(range(workers.size - 1).map((rank) => workers.receiveJson<Answer>(rank + 1)));
  return answers[0] as Answer;
}
