import type { PointToPoint } from "../collective/types.js";
import { groupBy, sumOf } from "../support/collections.js";
import { bytesPerElement, type Kernels, type Matrix } from "../tensor/index.js";
import { Courier, type Pace } from "./courier.js";
import type { Box } from "./placement.js";
import type { Transfer } from "./plan-transfers.js";

/** Where one rank keeps its shards. */
export interface ShardStore {
  /** The memory of a box, which is given in the whole tensor's coordinates. */
  views(tensor: string, box: Box): Matrix[];
}

/** Stage s of the target is written only once stage s − `pipelineDepth` of the source has been read. */
export const pipelineDepth = 2;

export interface Resharding {
  link: PointToPoint;
  kernels: Kernels;
  source: ShardStore;
  target: ShardStore;
  /** The same on every rank. A stage is usually a layer. */
  stages: Transfer[][];
  signal: AbortSignal;
  pace?: Pace;
}

/**
 * Carries out this rank's part of a plan. Sending runs ahead of receiving, so one layer's last bytes arrive
 * while the next is on its way. Returns the bytes received from each other rank.
 */
export async function reshard(resharding: Resharding): Promise<number[]> {
  const { link, kernels, source, target, stages, signal, pace } = resharding;
  const courier = new Courier(link, kernels, pace);
  const received = new Array<number>(link.size).fill(0);
  const viewsIn = (store: ShardStore, transfers: Transfer[]): Matrix[] => {
    const views: Matrix[] = [];
    for (const { tensor, box } of transfers) for (const view of store.views(tensor, box)) views.push(view);
    return views;
  };

  const send = (transfers: Transfer[], store: ShardStore): Promise<unknown> => {
    const outgoing = transfers.filter(({ from, to }) => from === link.rank && to !== from);
    const byPeer = [...groupBy(outgoing, ({ to }) => to)];
    return Promise.all(byPeer.map(([peer, list]) => courier.send(peer, viewsIn(store, list))));
  };
  const receive = (transfers: Transfer[]): Promise<unknown> => {
    const incoming = transfers.filter(({ to }) => to === link.rank);
    return Promise.all(
      [...groupBy(incoming, ({ from }) => from)].map(async ([peer, list]) => {
        const views = viewsIn(target, list);
        if (peer === link.rank) return courier.copy(viewsIn(source, list), views, signal);
        await courier.receive(peer, views);
        received[peer] = (received[peer] ?? 0) + sumOf(views, bytesOf);
      }),
    );
  };

  const sent: Promise<unknown>[] = [];
  let written: Promise<unknown> = Promise.resolve();
  for (const [stage, transfers] of stages.entries()) {
    const direct = transfers.filter(({ relayed }) => !relayed);
    const relayed = transfers.filter(({ relayed }) => relayed);
    const arrived = Promise.all([written, sent[stage - pipelineDepth]]).then(() => receive(direct));
    written = arrived.then(() => receive(relayed));
    const dispatched = Promise.resolve(sent.at(-1)).then(() => send(direct, source));
    const relays = relayed.some(({ from }) => from === link.rank);
    sent.push(relays ? Promise.all([dispatched, arrived]).then(() => send(relayed, target)) : dispatched);
  }
  await Promise.all([written, sent.at(-1)]);
  return received;
}

function bytesOf({ rows, cols, dtype, scales }: Matrix): number {
  return rows * (cols * bytesPerElement(dtype) + (scales?.BYTES_PER_ELEMENT ?? 0));
}
