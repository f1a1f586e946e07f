import type { TrainerConfig } from "../../api/trainer-config.js";
import { openEndpoint } from "../../collective/endpoint.js";
import type { PodMemory } from "../../collective/pod-memory.js";
import type { Address, Endpoint, Group } from "../../collective/types.js";
import type { NatsAccess } from "../../protocol/bus.js";
import { trainingSubjects } from "../../protocol/training.js";
import { range } from "../../support/collections.js";
import type { Logger } from "../../support/log.js";
import type { TrainingPlan } from "../plan.js";
import type { Update } from "../trainer.js";
import type { SavedJob } from "./shelf.js";

/** Long enough for a pod to pull its image, and for a slow stage to finish a pass. */
export const waitMs = 1_800_000;

/** What the first pod's main thread tells all ranks. Each answers when it is done. */
export type Order =
  | { type: "open"; plan: TrainingPlan; folder: string; resume: boolean }
  | { type: "update"; update: Update }
  | { type: "save"; folder: string; job: SavedJob }
  /** Lets the service fetch the weights, until the next update. */
  | { type: "offer"; name: string }
  | { type: "stop" };

/** Plain data, so that it can be handed to a worker thread. */
export interface Site {
  config: TrainerConfig;
  /** Of the pod's ranks and then its main thread. */
  pod: PodMemory;
  nats: NatsAccess;
  host: string;
  secret?: string;
}

function addressOf({ job }: TrainerConfig, node: number, device: number): Address {
  return { instance: `trainer-${job.attempt}-${node}`, device };
}

export function rankAddresses(config: TrainerConfig): Address[] {
  return range(config.nodes).flatMap((node) => range(config.devices).map((device) => addressOf(config, node, device)));
}

/** In `orders`, the first pod's main thread comes first, and then the ranks. */
export async function joinCrew(
  site: Site,
  device: number,
  log: Logger,
): Promise<{ endpoint: Endpoint; orders: Group }> {
  const { config, pod, nats, host, secret } = site;
  const subject = trainingSubjects(config.service, config.job.uid).ranks;
  const network = config.nodes > 1 ? { nats, subject, direct: secret ? { host, secret } : undefined } : undefined;
  const endpoint = await openEndpoint({ address: addressOf(config, config.node, device), pod, network, log });
  const ranks = [addressOf(config, 0, config.devices), ...rankAddresses(config)];
  return { endpoint, orders: endpoint.group({ epoch: 1, flow: "orders", ranks, timeoutMs: waitMs }) };
}

/** Resolves with the first rank's answer, once all have answered. */
export async function command<Answer>(orders: Group, order: Order): Promise<Answer> {
  await orders.broadcastJson(0, order);
  const answers = await Promise.all(range(orders.size - 1).map((rank) => orders.receiveJson<Answer>(rank + 1)));
  return answers[0] as Answer;
}
