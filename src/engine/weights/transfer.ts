// How weights go from a trainer to a service without a checkpoint. Each trainer rank calls `offerWeights`, each serving
// node asks what they hold and plans the transfers in `arrangeFetch`, and the ranks of both sides run `joinFetch`.
import { randomBytes } from "node:crypto";
import { connectBus } from "../../distributed/bus/bus.js";
import { openCommunicator } from "../../distributed/collective/communicator.js";
import { areaOf, type Box, type Placement } from "../../distributed/reshard/placement.js";
import { planTransfers, type Transfer } from "../../distributed/reshard/plan-transfers.js";
import { reshard, type ShardStore } from "../../distributed/reshard/reshard.js";
import type { TransferPacing } from "../../distributed/reshard/tensor-transfer.js";
import type { RankAddress } from "../../distributed/transport/transport.js";
import type { Kernels } from "../../kernels/index.js";
import type { Bus, NatsAccess } from "../../protocol/bus.js";
import { type ServiceRef, type Subject, Subjects } from "../../protocol/subjects.js";
import { unlessAborted, withDeadline } from "../../support/async.js";
import { every, systemClock } from "../../support/clock.js";
import { at, groupBy, range } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import type { BuiltinOptions, ModelInfo } from "../config.js";
import { type PackedShard, stagesOf } from "../memory/stages.js";

const askAgainMs = 500;
const longestSilenceMs = 10_000;

/** What one of a trainer's ranks holds. */
interface TrainerShards {
  rank: number;
  /** All the trainer's ranks that hold something, in order. */
  givers: number[];
  shards: { tensor: string; box: Box; dtype: string }[];
}

/** One node's fetch. In `stages`, the node's devices are the first ranks, and the trainer's `givers` follow. */
interface WeightFetch {
  /** The NATS subject over which its ranks connect. */
  subject: string;
  /** Authenticates TCP streams. Without it, the ranks use NATS alone. */
  secret?: string;
  devices: number;
  givers: number[];
  stages: Transfer[][];
  timeoutMs: number;
}

/** Where a worker gets new weights from. */
export type WeightSource = { path: string } | { fetch: WeightFetch; nats: NatsAccess; host: string };

type OfferRequest = { type: "describe"; replyTo: Subject<TrainerShards> } | { type: "fetch"; fetch: WeightFetch };

function requestSubjectOf(offerSubject: string): Subject<OfferRequest> {
  return `${offerSubject}.asks`;
}

interface FetchContext extends Pick<TransferPacing, "turn"> {
  nats: NatsAccess;
  host: string;
  kernels: Kernels;
}

interface WeightOfferOptions extends FetchContext {
  service: ServiceRef;
  /** The same on every rank, and new for every set of weights. */
  name: string;
  rank: number;
  /** Which shards each of the trainer's ranks holds. */
  placement: Placement;
  /** This rank's shards, in the data type of the served checkpoint. */
  store: ShardStore;
  log: Logger;
}

export interface WeightOffer {
  /** Once this resolves, the store may change. A fetch that is under way fails. */
  close(): Promise<void>;
}

/** Lets a service's nodes fetch one trainer rank's shards, as often as they need to, until the offer is closed. */
export async function offerWeights(options: WeightOfferOptions): Promise<WeightOffer> {
  const { service, name, rank, store, nats, log } = options;
  const holding = trainerShardsOf(options);
  const closing = new AbortController();
  const sending = new Set<Promise<void>>();
  const send = (fetch: WeightFetch): void => {
    const work = joinFetch(fetch, fetch.devices + fetch.givers.indexOf(rank), store, options, closing.signal)
      .catch((error: unknown) => log.warn({ cause: messageOf(error) }, "a node did not get the offered weights"))
      .finally(() => sending.delete(work));
    sending.add(work);
  };
  const bus = await connectBus(nats, { name: `offer ${name}/${rank}`, log });
  const unsubscribe = bus.subscribe(requestSubjectOf(new Subjects(service).offer(name)), (request) => {
    if (holding.shards.length === 0) return;
    if (request.type === "describe") bus.publish(request.replyTo, holding);
    else send(request.fetch);
  });
  await bus.flush();
  return {
    async close(): Promise<void> {
      unsubscribe();
      closing.abort(new Error("the offer was closed"));
      await Promise.all([...sending, bus.close()]);
    },
  };
}

function trainerShardsOf({ rank, placement, store }: WeightOfferOptions): TrainerShards {
  const all = [...placement].flatMap(([tensor, shards]) =>
    shards.filter(({ box }) => areaOf(box) > 0).map((shard) => ({ tensor, ...shard })),
  );
  return {
    rank,
    givers: [...new Set(all.map((shard) => shard.rank))].sort((a, b) => a - b),
    shards: all
      .filter((shard) => shard.rank === rank)
      .map(({ tensor, box }) => ({ tensor, box, dtype: at(store.views(tensor, box), 0).dtype })),
  };
}

/**
 * Agrees with a trainer's ranks on how the `wanted` shards, by device, reach this node. The trainer starts to send at
 * once. Each node fetches separately, so one can catch up alone, and still no byte enters a node twice.
 */
export async function arrangeFetch(
  { nats, settings, log }: BuiltinOptions,
  offerSubject: string,
  model: ModelInfo,
  wanted: PackedShard[][],
  signal: AbortSignal,
): Promise<WeightFetch> {
  const subject = `${offerSubject}.${randomBytes(8).toString("hex")}`;
  const timeoutMs = settings.collectiveTimeoutMs;
  const devices = wanted.length;
  const bus = await connectBus(nats, { name: "weights", log });
  try {
    const holdings = await describe(bus, offerSubject, subject, Math.min(timeoutMs, longestSilenceMs), signal);
    const held = placementOf(holdings, model, devices);
    const shards = wanted.flatMap((own, rank) => own.map((shard) => ({ ...shard, rank })));
    const byName = groupBy(shards, ({ tensor }) => tensor.name);
    const stages = stagesOf(model).map(({ tensors }) =>
      planTransfers(held, new Map(tensors.map(({ name }) => [name, byName.get(name) ?? []])), { devices }),
    );
    const secret = settings.carrier === "direct" ? randomBytes(32).toString("hex") : undefined;
    const fetch = { subject: `${subject}.ranks`, secret, devices, givers: at(holdings, 0).givers, stages, timeoutMs };
    bus.publish(requestSubjectOf(offerSubject), { type: "fetch", fetch });
    await unlessAborted(bus.flush(), signal);
    return fetch;
  } finally {
    await bus.close();
  }
}

async function describe(
  bus: Bus,
  offerSubject: string,
  replyTo: Subject<TrainerShards>,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<TrainerShards[]> {
  const heard = new Map<number, TrainerShards>();
  const all = new Promise<TrainerShards[]>((resolve) => {
    bus.subscribe(replyTo, (holding) => {
      if (heard.set(holding.rank, holding).size === holding.givers.length) resolve([...heard.values()]);
    });
  });
  const ask = (): void => bus.publish(requestSubjectOf(offerSubject), { type: "describe", replyTo });
  ask();
  const stopAsking = every(systemClock, askAgainMs, ask);
  const answers = withDeadline(unlessAborted(all, signal), timeoutMs, "the trainer that offered the weights");
  return answers.finally(stopAsking);
}

function placementOf(holdings: TrainerShards[], model: ModelInfo, devices: number): Placement {
  const shards = holdings.flatMap(({ rank, givers, shards }) =>
    shards.map((shard) => ({ ...shard, rank: devices + givers.indexOf(rank) })),
  );
  const placement = groupBy(shards, ({ tensor }) => tensor);
  for (const { name, rows, columns, dtype } of model.tensors) {
    const held = placement.get(name);
    if (!held) throw new InputError(`the trainer's model lacks ${name}`);
    const extent = (axis: keyof Box): number => Math.max(...held.map(({ box }) => box[axis][1]));
    const offered = `${[...new Set(held.map((shard) => shard.dtype))]} [${extent("rows")}, ${extent("cols")}]`;
    const served = `${dtype} [${rows}, ${columns}]`;
    if (offered !== served)
      throw new InputError(`the trainer's ${name} is ${offered}, and the served one is ${served}`);
  }
  const known = new Set(model.tensors.map(({ name }) => name));
  const extra = [...placement.keys()].find((name) => !known.has(name));
  if (extra) throw new InputError(`the trainer's model has ${extra}, which the served one lacks`);
  return placement;
}

/** Runs one rank's part of a fetch, on connections that end with it. It sends from `store`, or receives into it. */
export async function joinFetch(
  { subject, secret, devices, givers, stages, timeoutMs }: WeightFetch,
  rank: number,
  store: ShardStore,
  { nats, host, kernels, turn }: FetchContext,
  signal: AbortSignal,
): Promise<void> {
  const ranks: RankAddress[] = [
    ...range(devices).map((device) => ({ instance: "service", device })),
    ...givers.map((device) => ({ instance: "trainer", device })),
  ];
  const direct = secret === undefined ? undefined : { host, secret };
  const communicator = await openCommunicator({ address: at(ranks, rank), network: { nats, subject, direct } });
  try {
    const link = communicator.newGroup({ epoch: 1, name: "weights", ranks, timeoutMs, bulk: true, signal });
    await reshard({ link, kernels, source: store, target: store, stages, signal, pace: { turn } });
    // A small send resolves before it has arrived, so no rank leaves until all have their bytes.
    await link.barrier().catch(() => undefined);
  } finally {
    await communicator.close();
  }
}
