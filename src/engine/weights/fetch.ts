import { randomBytes } from "node:crypto";
import { connectBus } from "../../bus/bus.js";
import type { Box, Placement } from "../../parallel/placement.js";
import { planTransfers } from "../../parallel/plan-transfers.js";
import type { Bus } from "../../protocol/bus.js";
import type { Subject } from "../../protocol/subjects.js";
import { every, systemClock } from "../../support/clock.js";
import { at, groupBy } from "../../support/collections.js";
import { withDeadline } from "../../support/deadline.js";
import { InputError } from "../../support/errors.js";
import { unlessAborted } from "../../support/unless-aborted.js";
import type { Model } from "../model.js";
import type { BuiltinOptions } from "../options.js";
import { type PackedShard, stagesOf } from "../stages.js";
import { asksOf, type Fetch, type Holding } from "./messages.js";

const askAgainMs = 500;
const longestSilenceMs = 10_000;

/**
 * Agrees with a trainer's ranks on how the `wanted` shards, by device, reach this node. The trainer starts to give at
 * once. Nodes fetch apart, so one can catch up alone, and still no byte enters a node twice.
 */
export async function arrangeFetch(
  { nats, settings, log }: BuiltinOptions,
  offerSubject: string,
  model: Model,
  wanted: PackedShard[][],
  signal: AbortSignal,
): Promise<Fetch> {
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
    bus.publish(asksOf(offerSubject), { type: "fetch", fetch });
    await unlessAborted(bus.flush(), signal);
    return fetch;
  } finally {
    await bus.close();
  }
}

async function describe(
  bus: Bus,
  offerSubject: string,
  replyTo: Subject<Holding>,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<Holding[]> {
  const heard = new Map<number, Holding>();
  const all = new Promise<Holding[]>((resolve) => {
    bus.subscribe(replyTo, (holding) => {
      if (heard.set(holding.rank, holding).size === holding.givers.length) resolve([...heard.values()]);
    });
  });
  const ask = (): void => bus.publish(asksOf(offerSubject), { type: "describe", replyTo });
  ask();
  const stopAsking = every(systemClock, askAgainMs, ask);
  return withDeadline(unlessAborted(all, signal), timeoutMs, "the trainer that offered the weights").finally(
    stopAsking,
  );
}

function placementOf(holdings: Holding[], model: Model, devices: number): Placement {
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
