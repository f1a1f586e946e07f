import { workerData } from "node:worker_threads";
import { offerWeights, type WeightOffer } from "../../../engine/weights/transfer.js";
import { createLogger } from "../../../support/log.js";
import { worldSizeOf } from "../plan.js";
import { Trainer } from "../trainer.js";
import {
  joinWorkerGroup,
  type TrainerCommand,
  type TrainerPodContext,
  trainerRanks,
  workerTimeoutMs,
} from "./worker-group.js";

// The worker thread of one trainer rank. It executes commands until it is told to stop.

const { context, device }: { context: TrainerPodContext; device: number } = workerData;
const { config, nats, host } = context;
const rank = config.node * config.devices + device;
const log = createLogger("trainer", { job: config.job.name, rank });
const { communicator, workers } = await joinWorkerGroup(context, device, log);

/** A rank that the plan leaves idle has no trainer. */
let trainer: Trainer | undefined;
let offer: WeightOffer | undefined;

async function execute(command: TrainerCommand): Promise<unknown> {
  if (command.type === "update" || command.type === "offer" || command.type === "stop") {
    await offer?.close();
    offer = undefined;
  }
  if (command.type === "open" && rank < worldSizeOf(command.plan)) {
    const ranks = trainerRanks(config).slice(0, worldSizeOf(command.plan));
    const { optimizer } = config.spec;
    trainer = await Trainer.open({ ...command, communicator, ranks, epoch: 1, timeoutMs: workerTimeoutMs, optimizer });
  }
  if (!trainer) return undefined;
  if (command.type === "save") await trainer.save(command.folder, config.modelPath, command.job);
  if (command.type === "offer") {
    const { stateDict, parallel } = trainer;
    const placement = await stateDict.placement("weights", parallel.world);
    const shards = { placement, store: stateDict.store("weights"), kernels: stateDict.context.kernels };
    offer = await offerWeights({ ...shards, name: command.name, rank, service: config.service, nats, host, log });
  }
  if (command.type !== "update") return undefined;
  const { logprobs } = await trainer.trainStep(command.update);
  return rank === 0 ? logprobs.flatMap((part) => [...part]) : undefined;
}

for (let command: TrainerCommand | undefined; command?.type !== "stop"; ) {
  // A rollout may take any time. If the first pod dies meanwhile, the operator deletes this one.
  command = await workers.broadcastJson<TrainerCommand>(0, undefined, { timeoutMs: Infinity });
  await workers.sendJson(0, await execute(command));
}
await communicator.close();
