import { at, range } from "../../../../support/collections.js";
import type { Partition } from "../../plan.js";
import type { BlockOperator, TrainingHardware } from "./operators.js";
import { type Operand, type OperandTile, operandTileOf, ranksOfPartition } from "./partitions.js";

/**
 * Where an operand is: each rank's tile, and the smallest tile around those of each rank's node, laid end to end. A
 * tensor's side counts as long as there are ranks, which makes all corners whole numbers.
 */
interface OperandTiling {
  own: Int32Array;
  nearby: Int32Array;
  /** The sum of the tiles' areas. */
  area: number;
}

/** An operator under one partition, as its neighbours see it. */
export type OperandTilings = Record<Operand, OperandTiling>;

export function operandTilingsOf(
  { kind }: BlockOperator,
  partition: Partition,
  devicesPerNode: number,
): OperandTilings {
  const ranks = range(ranksOfPartition(partition));
  const spread = (operand: Operand): OperandTiling => {
    const features = kind === "linear" && operand !== "output" ? "inputs" : "outputs";
    const tiles = ranks.map((rank) => operandTileOf(partition, rank, operand, features));
    const [own, nearby] = [new Int32Array(4 * ranks.length), new Int32Array(4 * ranks.length)];
    let node = at(tiles, 0);
    for (const rank of ranks) {
      if (rank % devicesPerNode === 0) node = tiles.slice(rank, rank + devicesPerNode).reduce(around);
      own.set(at(tiles, rank), 4 * rank);
      nearby.set(node, 4 * rank);
    }
    return { own, nearby, area: overlap(own, own) };
  };
  const input = spread("input");
  const turns = partition.some(({ by }) => by === "ring");
  return { input, inputGradient: turns ? spread("inputGradient") : input, output: spread("output") };
}

/** Equation 9 of PrimePar, forward and backward: the time to bring each rank what it lacks of a tensor. */
export function edgeSeconds(
  producer: OperandTilings,
  consumer: OperandTilings,
  elements: number,
  machine: TrainingHardware,
): number {
  const bytes = elements * machine.elementBytes;
  const { output } = producer;
  const { input, inputGradient } = consumer;
  const kept = overlap(input.own, output.own);
  const keptBack = inputGradient === input ? kept : overlap(inputGradient.own, output.own);
  return fetch(output, input, kept, bytes, machine) + fetch(inputGradient, output, keptBack, bytes, machine);
}

/** `inRank` is the area that ranks want and already hold. */
function fetch(
  held: OperandTiling,
  wanted: OperandTiling,
  inRank: number,
  bytes: number,
  machine: TrainingHardware,
): number {
  if (inRank === wanted.area) return 0;
  const inNode = overlap(wanted.own, held.nearby);
  const perByte =
    (inNode - inRank) / machine.linkBytesPerSecond + (wanted.area - inNode) / machine.networkBytesPerSecond;
  const ranks = wanted.own.length / 4;
  return machine.latencySeconds + (bytes * perByte) / (ranks * ranks * ranks);
}

/** The area that each tile of one list shares with its counterpart in the other, summed. The search's inner loop. */
function overlap(a: Int32Array, b: Int32Array): number {
  let area = 0;
  for (let tile = 0; tile < a.length; tile += 4) area += shared(a, b, tile) * shared(a, b, tile + 2);
  return area;
}

/** With no branch, since none here could be predicted. */
function shared(a: Int32Array, b: Int32Array, side: number): number {
  const start = a[side] as number;
  const end = a[side + 1] as number;
  return positive(end - start - positive((b[side] as number) - start) - positive(end - (b[side + 1] as number)));
}

function positive(value: number): number {
  return value & ~(value >> 31);
}

function around(a: OperandTile, b: OperandTile): OperandTile {
  return [Math.min(a[0], b[0]), Math.max(a[1], b[1]), Math.min(a[2], b[2]), Math.max(a[3], b[3])];
}
