import type { TrainerConfig } from "../../../api/training-job.js";
import { openCommunicator } from "../../../distributed/collective/communicator.js";
import type { Communicator, ProcessGroup, RankAddress } from "../../../distributed/collective/types.js";
import type { PodMemory } from "../../../distributed/transport/pod-memory.js";
import type { NatsAccess } from "../../../protocol/bus.js";
import { trainingSubjects } from "../../../protocol/training.js";
import { range } from "../../../support/collections.js";
import type { Logger } from "../../../support/log.js";
import type { TrainingPlan } from "../plan.js";
import type { TrainStep } from "../trainer.js";
import type { SavedJob } from "./checkpoint-store.js";

/** Long enough for a pod to pull its image, and for a slow stage to finish a pass. */
export const workerTimeoutMs = 1_800_000;

/** What the first pod's main thread tells all ranks. Each answers when it is done. */
export type TrainerCommand =
  | { type: "open"; plan: TrainingPlan; folder: string; resume: boolean }
  | { type: "update"; update: TrainStep }
  | { type: "save"; folder: string; job: SavedJob }
  /** Lets the service fetch the weights, until the next update. */
  | { type: "offer"; name: string }
  | { type: "stop" };

/** Plain data, so that it can be handed to a worker thread. */
export interface TrainerPodContext {
  config: TrainerConfig;
  /** Of the pod's ranks and then its main thread. */
  pod: PodMemory;
  nats: NatsAccess;
  host: string;
  secret?: string;
}

function addressOf({ job }: TrainerConfig, node: number, device: number): RankAddress {
  return { instance: `trainer-${job.attempt}-${node}`, device };
}

export function rankAddresses(config: TrainerConfig): RankAddress[] {
  return range(config.nodes).flatMap((node) => range(config.devices).map((device) => addressOf(config, node, device)));
}

/** In `orders`, the first pod's main thread comes first, and then the ranks. */
export async function joinWorkerGroup(
  site: TrainerPodContext,
  device: number,
  log: Logger,
): Promise<{ endpoint: Communicator; orders: ProcessGroup }> {
  const { config, pod, nats, host, secret } = site;
  const subject = trainingSubjects(config.service, config.job.uid).ranks;
  const network = config.nodes > 1 ? { nats, subject, direct: secret ? { host, secret } : undefined } : undefined;
  const endpoint = await openCommunicator({ address: addressOf(config, config.node, device), pod, network, log });
  const ranks = [addressOf(config, 0, config.devices), ...rankAddresses(config)];
  return { endpoint, orders: endpoint.newGroup({ epoch: 1, name: "orders", ranks, timeoutMs: workerTimeoutMs }) };
}

/** Resolves with the first rank's answer, once all have answered. */
export async function runOnWorkers<Answer>(orders: ProcessGroup, order: TrainerCommand): Promise<Answer> {
  await orders.broadcastJson(0, order);
  const answers = await Promise.all(range(orders.size - 1).map((rank) => orders.receiveJson<Answer>(rank + 1)));
  return answers[0] as Answer;
}
