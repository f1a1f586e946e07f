import { at, range } from "../../../../support/collections.js";
import { type Partition, ranksOfPartition } from "../../plan.js";
import type { BlockOperator, ClusterSpec } from "./operators.js";
import { type Operand, operandTileOf, type Rect } from "./partitions.js";

/**
 * Where an operand is. `own` has each rank's tile, and `inNode` the bounding box of the tiles on that rank's node, as
 * four numbers for each rank. Each side of a tensor is scaled to the number of ranks, so all corners are integers.
 */
interface RankTiles {
  own: Int32Array;
  inNode: Int32Array;
  /** The sum of the tiles' areas. */
  area: number;
}

/** Where an operator's operands are under one partition, which is all that its neighbours need to know. */
export type Operands = Record<Operand, RankTiles>;

export function operandsOf({ kind }: BlockOperator, partition: Partition, devicesPerNode: number): Operands {
  const ranks = range(ranksOfPartition(partition));
  const tilingOf = (operand: Operand): RankTiles => {
    const features = kind === "linear" && operand !== "output" ? "inputs" : "outputs";
    const tiles = ranks.map((rank) => operandTileOf(partition, rank, operand, features));
    const [own, inNode] = [new Int32Array(4 * ranks.length), new Int32Array(4 * ranks.length)];
    let node = at(tiles, 0);
    for (const rank of ranks) {
      if (rank % devicesPerNode === 0) node = tiles.slice(rank, rank + devicesPerNode).reduce(boundingTile);
      own.set(at(tiles, rank), 4 * rank);
      inNode.set(node, 4 * rank);
    }
    return { own, inNode, area: overlap(own, own) };
  };
  const input = tilingOf("input");
  const hasRing = partition.some(({ by }) => by === "ring");
  return { input, inputGradient: hasRing ? tilingOf("inputGradient") : input, output: tilingOf("output") };
}

/** Equation 9 of PrimePar, forward and backward: the time to bring each rank what it lacks of a tensor. */
export function edgeSeconds(producer: Operands, consumer: Operands, elements: number, cluster: ClusterSpec): number {
  const bytes = elements * cluster.elementBytes;
  const { output } = producer;
  const { input, inputGradient } = consumer;
  const kept = overlap(input.own, output.own);
  const keptBack = inputGradient === input ? kept : overlap(inputGradient.own, output.own);
  return (
    fetchSeconds(output, input, kept, bytes, cluster) + fetchSeconds(inputGradient, output, keptBack, bytes, cluster)
  );
}

/** `inRank` is the area that ranks want and already hold. */
function fetchSeconds(held: RankTiles, wanted: RankTiles, inRank: number, bytes: number, cluster: ClusterSpec): number {
  if (inRank === wanted.area) return 0;
  const onNode = overlap(wanted.own, held.inNode);
  const perByte =
    (onNode - inRank) / cluster.linkBytesPerSecond + (wanted.area - onNode) / cluster.networkBytesPerSecond;
  const ranks = wanted.own.length / 4;
  return cluster.latencySeconds + (bytes * perByte) / (ranks * ranks * ranks);
}

/** The area that each tile of one list shares with its counterpart in the other, summed. The search's inner loop. */
function overlap(a: Int32Array, b: Int32Array): number {
  let area = 0;
  for (let tile = 0; tile < a.length; tile += 4) area += sharedLength(a, b, tile) * sharedLength(a, b, tile + 2);
  return area;
}

/** The overlap of two tiles along one side. It has no branches, since the CPU could not predict them. */
function sharedLength(a: Int32Array, b: Int32Array, side: number): number {
  const start = a[side] as number;
  const end = a[side + 1] as number;
  return positive(end - start - positive((b[side] as number) - start) - positive(end - (b[side + 1] as number)));
}

function positive(value: number): number {
  return value & ~(value >> 31);
}

function boundingTile(a: Rect, b: Rect): Rect {
  return [Math.min(a[0], b[0]), Math.max(a[1], b[1]), Math.min(a[2], b[2]), Math.max(a[3], b[3])];
}
