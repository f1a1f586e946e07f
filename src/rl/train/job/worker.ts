import { workerData } from "node:worker_threads";
import { offerWeights, type WeightOffer } from "../../../engine/weights/transfer.js";
import { createLogger } from "../../../support/log.js";
import { worldSizeOf } from "../plan.js";
import { Trainer } from "../trainer.js";
import {
  joinWorkerGroup,
  rankAddresses,
  type TrainerCommand,
  type TrainerPodContext,
  workerTimeoutMs,
} from "./worker-group.js";

const { site, device }: { site: TrainerPodContext; device: number } = workerData;
const { config, nats, host } = site;
const rank = config.node * config.devices + device;
const log = createLogger("trainer", { job: config.job.name, rank });
const { endpoint, orders } = await joinWorkerGroup(site, device, log);

/** A rank that the plan leaves idle has none. */
let trainer: Trainer | undefined;
let offer: WeightOffer | undefined;

async function obey(order: TrainerCommand): Promise<unknown> {
  if (order.type === "update" || order.type === "offer" || order.type === "stop") {
    await offer?.close();
    offer = undefined;
  }
  if (order.type === "open" && rank < worldSizeOf(order.plan)) {
    const ranks = rankAddresses(config).slice(0, worldSizeOf(order.plan));
    trainer = await Trainer.open({
      ...order,
      endpoint,
      ranks,
      epoch: 1,
      timeoutMs: workerTimeoutMs,
      optimizer: config.spec.optimizer,
    });
  }
  if (!trainer) return undefined;
  if (order.type === "save") await trainer.save(order.folder, config.modelPath, order.job);
  if (order.type === "offer") {
    const { holdings, mesh } = trainer;
    const shards = { placement: await holdings.placement("weights", mesh.world), store: holdings.store("weights") };
    const { kernels } = holdings;
    offer = await offerWeights({
      ...shards,
      name: order.name,
      rank,
      kernels,
      service: config.service,
      nats,
      host,
      log,
    });
  }
  if (order.type !== "update") return undefined;
  const { logprobs } = await trainer.update(order.update);
  return rank === 0 ? logprobs.flatMap((part) => [...part]) : undefined;
}

for (let order: TrainerCommand | undefined; order?.type !== "stop"; ) {
  // A rollout may take any time. If the first pod dies meanwhile, the controller deletes this one.
  order = await orders.broadcastJson<TrainerCommand>(0, undefined, { timeoutMs: Infinity });
  await orders.sendJson(0, await obey(order));
}
await endpoint.close();
