import type { PointToPoint } from "../collective/types.js";
import { groupBy, sumOf } from "../support/collections.js";
import { bytesPerElement, type Kernels, type Matrix, shiftMatrix } from "../tensor/index.js";
import { Courier, type Message, type Pace } from "./courier.js";
import type { Box } from "./placement.js";
import type { Transfer } from "./plan-transfers.js";

/** Where one rank keeps its shards. */
export interface ShardStore {
  /** The memory of a box, which is given in the whole tensor's coordinates. */
  views(tensor: string, box: Box): Matrix[];
}

/** Stage s of the target is written only once stage s − `pipelineDepth` of the source has been read. */
export const pipelineDepth = 2;

type Side = "source" | "target";

/** A stage with the transfers of an earlier one, for tensors that lie `shift` bytes further on in each store. */
export interface Repeat {
  transfers: Transfer[];
  shift: Record<Side, number>;
}

export interface Resharding extends Record<Side, ShardStore> {
  link: PointToPoint;
  kernels: Kernels;
  /** The same on every rank. A stage is usually a layer. */
  stages: (Transfer[] | Repeat)[];
  signal: AbortSignal;
  pace?: Pace;
}

/**
 * Carries out this rank's part of a plan. Sending runs ahead of receiving, so one layer's last bytes arrive
 * while the next is on its way. Returns the bytes received from each other rank.
 */
export async function reshard(resharding: Resharding): Promise<number[]> {
  const { link, kernels, stages, signal, pace } = resharding;
  const { rank } = link;
  const courier = new Courier(link, kernels, pace);
  const received = new Array<number>(link.size).fill(0);
  const viewsIn = (side: Side, transfers: Transfer[]): Matrix[] =>
    transfers.flatMap(({ tensor, box }) => resharding[side].views(tensor, box));

  /** The messages of some of a stage's transfers, by the rank at their other end. */
  const messages = (side: Side, own: "from" | "to", relayed: boolean): Finder =>
    finder(side, (transfers) => {
      const chosen = transfers.filter(
        (each) => each[own] === rank && each.from !== each.to && each.relayed === relayed,
      );
      const byPeer = groupBy(chosen, ({ from, to }) => (own === "from" ? to : from));
      return [...byPeer].map(([peer, list]) => [peer, courier.pack(viewsIn(side, list))]);
    });
  const kept = (side: Side): Finder =>
    finder(side, (transfers) => {
      const chosen = transfers.filter(({ from, to }) => from === rank && to === rank);
      return [[rank, [viewsIn(side, chosen)]]];
    });
  const [outgoing, incoming] = [messages("source", "from", false), messages("target", "to", false)];
  const [passedOn, passedHere] = [messages("target", "from", true), messages("target", "to", true)];
  const [keptFrom, keptTo] = [kept("source"), kept("target")];

  const send = (lists: ByPeer): Promise<unknown> => Promise.all(lists.map(([peer, list]) => courier.send(peer, list)));
  const receive = (lists: ByPeer): Promise<unknown> =>
    Promise.all(
      lists.map(async ([peer, list]) => {
        await courier.receive(peer, list);
        received[peer] = (received[peer] ?? 0) + sumOf(list.flat(), bytesOf);
      }),
    );
  const flat = (lists: ByPeer): Matrix[] => lists.flatMap(([, list]) => list.flat());
  const keep = (stage: Stage): Promise<void> => courier.copy(flat(keptFrom(stage)), flat(keptTo(stage)), signal);

  const sent: Promise<unknown>[] = [];
  let written: Promise<unknown> = Promise.resolve();
  for (const [index, stage] of stages.entries()) {
    const vacated = Promise.all([written, sent[index - pipelineDepth]]);
    const arrived = vacated.then(() => Promise.all([receive(incoming(stage)), keep(stage)]));
    written = arrived.then(() => receive(passedHere(stage)));
    const dispatched = Promise.resolve(sent.at(-1)).then(() => send(outgoing(stage)));
    const relays = (Array.isArray(stage) ? stage : stage.transfers).some(
      ({ from, relayed }) => relayed && from === rank,
    );
    sent.push(relays ? Promise.all([dispatched, arrived]).then(() => send(passedOn(stage))) : dispatched);
  }
  await Promise.all([written, sent.at(-1)]);
  return received;
}

type Stage = Resharding["stages"][number];
type ByPeer = [peer: number, messages: Message[]][];
type Finder = (stage: Stage) => ByPeer;

/** Repeats are looked up once, and then only shifted. */
function finder(side: Side, lookUp: (transfers: Transfer[]) => ByPeer): Finder {
  const known = new Map<Transfer[], ByPeer>();
  return (stage) => {
    if (Array.isArray(stage)) return lookUp(stage);
    const first = known.get(stage.transfers) ?? lookUp(stage.transfers);
    known.set(stage.transfers, first);
    const shift = (message: Message): Message => message.map((view) => shiftMatrix(view, stage.shift[side]));
    return first.map(([peer, list]) => [peer, list.map(shift)]);
  };
}

function bytesOf({ rows, cols, dtype, scales }: Matrix): number {
  return rows * (cols * bytesPerElement(dtype) + (scales?.BYTES_PER_ELEMENT ?? 0));
}
