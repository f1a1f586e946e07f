import { bytesPerElement, type Kernels, type Matrix, shiftMatrix } from "../../kernels/index.js";
import { groupBy, sumOf } from "../../support/collections.js";
import type { PointToPoint } from "../collective/process-group.js";
import type { Box } from "./placement.js";
import type { Transfer } from "./plan-transfers.js";
import { type TensorMessage, TensorTransfer, type TransferPacing } from "./tensor-transfer.js";

/** Stage s of the target is written only once stage s − `pipelineDepth` of the source has been read. */
export const pipelineDepth = 2;

/** Where one rank keeps its shards. */
export interface ShardStore {
  /** The memory of a box, which is given in the whole tensor's coordinates. */
  views(tensor: string, box: Box): Matrix[];
}

type SourceAndTarget<T> = Record<"source" | "target", T>;

/**
 * Transfers for the tensors that lie `shift` bytes further on in each store than those that they name. Stages that
 * share one list are cut into messages only once.
 */
interface ShiftedStage {
  transfers: Transfer[];
  shift: SourceAndTarget<number>;
}

/** The transfers that move together, usually those of one layer. */
export type ReshardStage = Transfer[] | ShiftedStage;

export interface ReshardOptions extends SourceAndTarget<ShardStore> {
  /** The ranks that take part, numbered as in the transfers. */
  link: PointToPoint;
  kernels: Kernels;
  /** They must be the same on every rank. */
  stages: ReshardStage[];
  signal: AbortSignal;
  pace?: TransferPacing;
}

/**
 * Carries out this rank's part of what `planTransfers` planned. Sending runs ahead of receiving, so one layer's last
 * bytes arrive while the next is on its way. Returns the bytes received from each other rank.
 */
export async function reshard(options: ReshardOptions): Promise<number[]> {
  const { link, kernels, stages, signal, pace } = options;
  const transfer = new TensorTransfer(link, kernels, pace);
  const received = new Array<number>(link.size).fill(0);
  const cut = (transfers: Transfer[]): RankTransfers =>
    rankTransfersOf(link.rank, transfers, options, (views) => transfer.pack(views));
  const shared = new Map<Transfer[], RankTransfers>();
  const transfersOfStage = (stage: ReshardStage): RankTransfers => {
    if (Array.isArray(stage)) return cut(stage);
    const unshifted = shared.get(stage.transfers) ?? cut(stage.transfers);
    shared.set(stage.transfers, unshifted);
    return shiftRankTransfers(unshifted, stage.shift);
  };

  const send = (peers: PeerMessages[]): Promise<unknown> =>
    Promise.all(peers.map(({ peer, messages }) => transfer.send(peer, messages)));
  const receive = (peers: PeerMessages[]): Promise<unknown> =>
    Promise.all(
      peers.map(async ({ peer, messages }) => {
        await transfer.receive(peer, messages);
        received[peer] = (received[peer] ?? 0) + sumOf(messages.flat(), bytesOf);
      }),
    );
  const fill = ({ receives, kept }: RankTransfers): Promise<unknown> =>
    Promise.all([receive(receives), transfer.copy(kept.source, kept.target, signal)]);

  const sent: Promise<unknown>[] = [];
  let written: Promise<unknown> = Promise.resolve();
  for (const [index, stage] of stages.entries()) {
    // Each stage is prepared only when it is due, since preparing all at once would hold up a concurrent step.
    let made: RankTransfers | undefined;
    const own = (): RankTransfers => {
      made ??= transfersOfStage(stage);
      return made;
    };
    const arrived = Promise.all([written, sent[index - pipelineDepth]]).then(() => fill(own()));
    written = arrived.then(() => receive(own().relayReceives));
    const dispatch = async (): Promise<void> => {
      const { sends, relaySends } = own();
      await send(sends);
      if (relaySends.length > 0) await arrived.then(() => send(relaySends));
    };
    sent.push(Promise.resolve(sent.at(-1)).then(dispatch));
  }
  await Promise.all([written, sent.at(-1)]);
  return received;
}

function bytesOf({ rows, cols, dtype, scales }: Matrix): number {
  return rows * (cols * bytesPerElement(dtype) + (scales?.BYTES_PER_ELEMENT ?? 0));
}

interface PeerMessages {
  peer: number;
  messages: TensorMessage[];
}

/** One rank's part of some transfers, as the memory that it reads and writes. */
interface RankTransfers {
  sends: PeerMessages[];
  receives: PeerMessages[];
  /** What it has received and passes on within its node, and what others pass on to it. */
  relaySends: PeerMessages[];
  relayReceives: PeerMessages[];
  /** What stays on the rank. */
  kept: SourceAndTarget<Matrix[]>;
}

export function rankTransfersOf(
  rank: number,
  transfers: Transfer[],
  { source, target }: SourceAndTarget<ShardStore>,
  pack: (views: Matrix[]) => TensorMessage[],
): RankTransfers {
  const viewsIn = (store: ShardStore, list: Transfer[]): Matrix[] =>
    list.flatMap(({ tensor, box }) => store.views(tensor, box));
  const messagesByPeer = (store: ShardStore, list: Transfer[]): PeerMessages[] => {
    const byPeer = groupBy(list, ({ from, to }) => (from === rank ? to : from));
    return [...byPeer].map(([peer, theirs]) => ({ peer, messages: pack(viewsIn(store, theirs)) }));
  };
  const direct = (list: Transfer[]): Transfer[] => list.filter(({ relayed }) => !relayed);
  const relayed = (list: Transfer[]): Transfer[] => list.filter(({ relayed }) => relayed);
  const outgoing = transfers.filter(({ from, to }) => from === rank && to !== rank);
  const incoming = transfers.filter(({ from, to }) => from !== rank && to === rank);
  const kept = transfers.filter(({ from, to }) => from === rank && to === rank);
  return {
    sends: messagesByPeer(source, direct(outgoing)),
    receives: messagesByPeer(target, direct(incoming)),
    relaySends: messagesByPeer(target, relayed(outgoing)),
    relayReceives: messagesByPeer(target, relayed(incoming)),
    kept: { source: viewsIn(source, kept), target: viewsIn(target, kept) },
  };
}

/** The same transfers for tensors that lie some bytes further on in each store. */
export function shiftRankTransfers(own: RankTransfers, { source, target }: SourceAndTarget<number>): RankTransfers {
  const views = (list: Matrix[], bytes: number): Matrix[] => list.map((view) => shiftMatrix(view, bytes));
  const shifted = (list: PeerMessages[], bytes: number): PeerMessages[] =>
    list.map(({ peer, messages }) => ({ peer, messages: messages.map((message) => views(message, bytes)) }));
  return {
    sends: shifted(own.sends, source),
    receives: shifted(own.receives, target),
    relaySends: shifted(own.relaySends, target),
    relayReceives: shifted(own.relayReceives, target),
    kept: { source: views(own.kept.source, source), target: views(own.kept.target, target) },
  };
}
