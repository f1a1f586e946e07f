import { at, range } from "../../../support/collections.js";
import type { Partition } from "../../plan.js";
import type { Machine, Operator } from "./operator-cost.js";
import { type Operand, ranksOfPartition, type Tile, tileOf } from "./partitions.js";

/** Where an operand is: each rank's tile, and the smallest tile around those of each rank's node, laid end to end. */
interface Spread {
  own: Float64Array;
  nearby: Float64Array;
  /** The sum of the tiles' areas. */
  area: number;
}

/** An operator under one partition, as its neighbours see it. */
export type Ports = Record<Operand, Spread>;

export function portsOf({ kind }: Operator, partition: Partition, devicesPerNode: number): Ports {
  const ranks = range(ranksOfPartition(partition));
  const spread = (operand: Operand): Spread => {
    const features = kind === "linear" && operand !== "output" ? "inputs" : "outputs";
    const tiles = ranks.map((rank) => tileOf(partition, rank, operand, features));
    const [own, nearby] = [new Float64Array(4 * ranks.length), new Float64Array(4 * ranks.length)];
    let node = at(tiles, 0);
    for (const rank of ranks) {
      if (rank % devicesPerNode === 0) node = tiles.slice(rank, rank + devicesPerNode).reduce(around);
      own.set(at(tiles, rank), 4 * rank);
      nearby.set(node, 4 * rank);
    }
    return { own, nearby, area: overlap(own, own) };
  };
  return { input: spread("input"), inputGradient: spread("inputGradient"), output: spread("output") };
}

/** Equation 9 of PrimePar, forward and backward: the time to bring each rank what it lacks of a tensor. */
export function edgeSeconds(producer: Ports, consumer: Ports, elements: number, machine: Machine): number {
  const bytes = elements * machine.elementBytes;
  return (
    fetch(producer.output, consumer.input, bytes, machine) +
    fetch(consumer.inputGradient, producer.output, bytes, machine)
  );
}

function fetch(held: Spread, wanted: Spread, bytes: number, machine: Machine): number {
  const inRank = overlap(wanted.own, held.own);
  if (wanted.area - inRank < 1e-12) return 0;
  const inNode = overlap(wanted.own, held.nearby);
  const perByte =
    (inNode - inRank) / machine.linkBytesPerSecond + (wanted.area - inNode) / machine.networkBytesPerSecond;
  return machine.latencySeconds + (bytes * perByte) / (wanted.own.length / 4);
}

/** The area that each tile of one list shares with its counterpart in the other, summed. The search's inner loop. */
function overlap(a: Float64Array, b: Float64Array): number {
  let area = 0;
  for (let tile = 0; tile < a.length; tile += 4) {
    const height = shared(a, b, tile);
    if (height > 0) area += height * shared(a, b, tile + 2);
  }
  return area;
}

function shared(a: Float64Array, b: Float64Array, side: number): number {
  const end = Math.min(a[side + 1] as number, b[side + 1] as number);
  return Math.max(0, end - Math.max(a[side] as number, b[side] as number));
}

function around(a: Tile, b: Tile): Tile {
  return [Math.min(a[0], b[0]), Math.max(a[1], b[1]), Math.min(a[2], b[2]), Math.max(a[3], b[3])];
}
