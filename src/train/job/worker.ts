import { workerData } from "node:worker_threads";
import { type Offer, offerWeights } from "../../engine/weights/offer.js";
import { createLogger } from "../../support/log.js";
import { ranksOf } from "../plan.js";
import { Trainer } from "../trainer.js";
import { joinCrew, type Order, rankAddresses, type Site, waitMs } from "./crew.js";

const { site, device }: { site: Site; device: number } = workerData;
const { config, nats, host } = site;
const rank = config.node * config.devices + device;
const log = createLogger("trainer", { job: config.job.name, rank });
const { endpoint, orders } = await joinCrew(site, device, log);

/** A rank that the plan leaves idle has none. */
let trainer: Trainer | undefined;
let offer: Offer | undefined;

async function obey(order: Order): Promise<unknown> {
  if (order.type === "update" || order.type === "offer" || order.type === "stop") {
    await offer?.close();
    offer = undefined;
  }
  if (order.type === "open" && rank < ranksOf(order.plan)) {
    const ranks = rankAddresses(config).slice(0, ranksOf(order.plan));
    trainer = await Trainer.open({
      ...order,
      endpoint,
      ranks,
      epoch: 1,
      timeoutMs: waitMs,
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

for (let order: Order | undefined; order?.type !== "stop"; ) {
  // A rollout may take any time. If the first pod dies meanwhile, the controller deletes this one.
  order = await orders.broadcastJson<Order>(0, undefined, { timeoutMs: Infinity });
  await orders.sendJson(0, await obey(order));
}
await endpoint.close();
