import { at, range, sumOf } from "../../../../support/collections.js";
import { InputError } from "../../../../support/errors.js";
import type { PiperLayer } from "./problem.js";

const maxDownsets = 50_000;

/** A set of layers that holds every predecessor of its members. A stage is the difference of two. */
export interface Downset {
  /** The downset's index in the list that `downsetsOf` returns. */
  id: number;
  /** Bit i is layer i. */
  members: bigint;
  /** The downsets that are one step smaller. */
  below: Downset[];
}

/** Every downset that a best plan may need, smaller ones first: from the empty one to the whole graph. */
export function downsetsOf(layers: PiperLayer[]): Downset[] {
  const groups = groupsOf(layers);
  const lattice: Downset[] = [{ id: 0, members: 0n, below: [] }];
  const known = new Map<bigint, Downset>();
  for (const downset of lattice) {
    for (const { members: added, needs } of groups) {
      if (downset.members & added || needs & ~downset.members) continue;
      const members = downset.members | added;
      const larger = known.get(members) ?? { id: lattice.length, members, below: [] };
      if (!known.has(members)) lattice.push(larger);
      known.set(members, larger);
      larger.below.push(downset);
    }
    if (lattice.length > maxDownsets) {
      throw new InputError(`the graph has more than ${maxDownsets} downsets; merge some of its parallel branches`);
    }
  }
  return lattice;
}

export function indicesOf(members: bigint): number[] {
  const bits = members.toString(2);
  const indices: number[] = [];
  for (let index = 0; index < bits.length; index++) if (bits[bits.length - 1 - index] === "1") indices.push(index);
  return indices;
}

/** Layers in an order that puts each after its predecessors. Those on or behind a cycle are left out. */
export function topologicalOrder(layers: PiperLayer[]): number[] {
  const missing = layers.map(({ predecessors }) => predecessors.size);
  const order = range(layers.length).filter((index) => missing[index] === 0);
  for (const index of order) {
    for (const next of at(layers, index).successors.keys()) {
      missing[next] = at(missing, next) - 1;
      if (missing[next] === 0) order.push(next);
    }
  }
  return order;
}

/** Groups the layers that always share a stage. Each group lists the layers that must come before it. */
function groupsOf(layers: PiperLayer[]): { members: bigint; needs: bigint }[] {
  const leaders = range(layers.length);
  const groups = new Map<number, { members: bigint; needs: bigint }>();
  for (const index of topologicalOrder(layers).reverse()) {
    const leader = at(leaders, mergeTargetOf(layers, index) ?? index);
    leaders[index] = leader;
    const group = groups.get(leader) ?? { members: 0n, needs: 0n };
    group.members |= 1n << BigInt(index);
    for (const before of at(layers, index).predecessors.keys()) group.needs |= 1n << BigInt(before);
    groups.set(leader, group);
  }
  return [...groups.values()].map(({ members, needs }) => ({ members, needs: needs & ~members }));
}

/**
 * A layer that costs nothing, and reads no more than it hands to its only successor, can join that successor's stage
 * without slowing any stage. Traced graphs have many such layers, and each would double the lattice.
 */
function mergeTargetOf(layers: PiperLayer[], index: number): number | undefined {
  const { options, predecessors, successors } = at(layers, index);
  const [edge] = successors;
  if (!edge || successors.size > 1) return undefined;
  const [target, handedBytes] = edge;
  const isFree = [...at(layers, target).options.keys()].every((degree) =>
    options
      .get(degree)
      ?.some(
        ({ seconds, parameterBytes, stashBytes, fixedBytes, shardedBytes, syncBytes }) =>
          seconds + parameterBytes + stashBytes + fixedBytes + shardedBytes + sumOf(syncBytes.values(), Number) === 0,
      ),
  );
  const readBytes = sumOf(predecessors, ([before, bytes]) => {
    const syncs = [...at(layers, before).options.values()].flat().map(({ syncBytes }) => syncBytes.get(index) ?? 0);
    return bytes + Math.max(...syncs);
  });
  return isFree && readBytes <= handedBytes ? target : undefined;
}
