import type { PointToPoint } from "../collective/types.js";
import { sumOf } from "../support/collections.js";
import { bytesPerElement, type Kernels, type Matrix } from "../tensor/index.js";
import { Courier, type Pace } from "./courier.js";
import { type Leg, type Manifest, manifestOf, type ShardStore, type Sides, shiftManifest } from "./manifest.js";
import type { Transfer } from "./plan-transfers.js";

/** Stage s of the target is written only once stage s − `pipelineDepth` of the source has been read. */
export const pipelineDepth = 2;

/**
 * Transfers for the tensors that lie `shift` bytes further on in each store than those that they name. Stages that
 * share one list are cut into messages only once.
 */
export interface Shifted {
  transfers: Transfer[];
  shift: Sides<number>;
}

/** Usually a layer. */
export type Stage = Transfer[] | Shifted;

export interface Resharding extends Sides<ShardStore> {
  link: PointToPoint;
  kernels: Kernels;
  /** The same on every rank. */
  stages: Stage[];
  signal: AbortSignal;
  pace?: Pace;
}

/**
 * Carries out this rank's part of a plan. Sending runs ahead of receiving, so one layer's last bytes arrive
 * while the next is on its way. Returns the bytes received from each other rank.
 */
export async function reshard(resharding: Resharding): Promise<number[]> {
  const { link, kernels, stages, signal, pace } = resharding;
  const courier = new Courier(link, kernels, pace);
  const received = new Array<number>(link.size).fill(0);
  const cut = (transfers: Transfer[]): Manifest =>
    manifestOf(link.rank, transfers, resharding, (views) => courier.pack(views));
  const shared = new Map<Transfer[], Manifest>();
  const manifestFor = (stage: Stage): Manifest => {
    if (Array.isArray(stage)) return cut(stage);
    const unshifted = shared.get(stage.transfers) ?? cut(stage.transfers);
    shared.set(stage.transfers, unshifted);
    return shiftManifest(unshifted, stage.shift);
  };

  const send = (legs: Leg[]): Promise<unknown> =>
    Promise.all(legs.map(({ peer, messages }) => courier.send(peer, messages)));
  const receive = (legs: Leg[]): Promise<unknown> =>
    Promise.all(
      legs.map(async ({ peer, messages }) => {
        await courier.receive(peer, messages);
        received[peer] = (received[peer] ?? 0) + sumOf(messages.flat(), bytesOf);
      }),
    );
  const fill = ({ receives, kept }: Manifest): Promise<unknown> =>
    Promise.all([receive(receives), courier.copy(kept.source, kept.target, signal)]);

  const sent: Promise<unknown>[] = [];
  let written: Promise<unknown> = Promise.resolve();
  for (const [index, stage] of stages.entries()) {
    // Made when the stage's turn comes, so that a step which runs beside is not held up by all of them at once.
    let made: Manifest | undefined;
    const manifest = (): Manifest => {
      made ??= manifestFor(stage);
      return made;
    };
    const arrived = Promise.all([written, sent[index - pipelineDepth]]).then(() => fill(manifest()));
    written = arrived.then(() => receive(manifest().relayReceives));
    const dispatch = async (): Promise<void> => {
      const { sends, relaySends } = manifest();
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
