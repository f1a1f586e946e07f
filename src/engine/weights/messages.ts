import { openEndpoint } from "../../collective/endpoint.js";
import type { Address } from "../../collective/types.js";
import type { Pace } from "../../parallel/courier.js";
import type { ShardStore } from "../../parallel/manifest.js";
import type { Box } from "../../parallel/placement.js";
import type { Transfer } from "../../parallel/plan-transfers.js";
import { reshard } from "../../parallel/reshard.js";
import type { NatsAccess } from "../../protocol/bus.js";
import type { Subject } from "../../protocol/subjects.js";
import { at, range } from "../../support/collections.js";
import type { Kernels } from "../../tensor/index.js";

/** What one of a trainer's ranks holds. */
export interface Holding {
  rank: number;
  /** All the trainer's ranks that hold something, in order. */
  givers: number[];
  shards: { tensor: string; box: Box; dtype: string }[];
}

/** One node's fetch. In `stages`, its devices are the first ranks, and the givers follow. */
export interface Fetch {
  /** Where its ranks meet. */
  subject: string;
  /** Without it, they use NATS alone. */
  secret?: string;
  devices: number;
  givers: number[];
  stages: Transfer[][];
  timeoutMs: number;
}

export type Ask = { type: "describe"; replyTo: Subject<Holding> } | { type: "fetch"; fetch: Fetch };

export function asksOf(offerSubject: string): Subject<Ask> {
  return `${offerSubject}.asks`;
}

export interface FetchSite extends Pick<Pace, "turn"> {
  nats: NatsAccess;
  host: string;
  kernels: Kernels;
}

/** One rank's part in a fetch, on connections of its own that end with it. It gives from `store`, or takes into it. */
export async function joinFetch(
  { subject, secret, devices, givers, stages, timeoutMs }: Fetch,
  rank: number,
  store: ShardStore,
  { nats, host, kernels, turn }: FetchSite,
  signal: AbortSignal,
): Promise<void> {
  const ranks: Address[] = [
    ...range(devices).map((device) => ({ instance: "service", device })),
    ...givers.map((device) => ({ instance: "trainer", device })),
  ];
  const direct = secret === undefined ? undefined : { host, secret };
  const endpoint = await openEndpoint({ address: at(ranks, rank), network: { nats, subject, direct } });
  try {
    const link = endpoint.group({ epoch: 1, flow: "weights", ranks, timeoutMs, bulk: true, signal });
    await reshard({ link, kernels, source: store, target: store, stages, signal, pace: { turn } });
    // A small send resolves before it has arrived, so all stay until all have their bytes.
    await link.barrier().catch(() => undefined);
  } finally {
    await endpoint.close();
  }
}
