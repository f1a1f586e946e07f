import { at, range, sumOf } from "../../support/collections.js";
import { bytesOf, copyBytes } from "../transport/bytes.js";
import { eagerLimitBytes } from "./queues.js";
import type { PointToPoint, WaitLimits } from "./types.js";

/** Gives memory for `length` values, which is valid until the next call. */
export type Scratch = (length: number) => Float32Array;

/** Every pair exchanges directly: one round, and each byte crosses once. */
export async function allToAll(
  group: PointToPoint,
  parts: readonly ArrayBufferView[],
  into: readonly ArrayBufferView[] | undefined,
  wait?: WaitLimits,
): Promise<Uint8Array[]> {
  const { rank, size } = group;
  for (const list of [parts, into ?? parts]) {
    if (list.length !== size) throw new RangeError(`a group of ${size} ranks needs ${size} parts, not ${list.length}`);
  }
  const results = new Array<Uint8Array>(size).fill(keepOwn(bytesOf(at(parts, rank)), into?.[rank]));
  const transfers: Promise<unknown>[] = [];
  // Each rank starts with its right-hand neighbour, so that they do not all send to rank 0 at once.
  for (let distance = 1; distance < size; distance++) {
    const to = (rank + distance) % size;
    const from = (rank + size - distance) % size;
    transfers.push(
      group.send(to, at(parts, to), wait),
      group.receive(from, into?.[from], wait).then((bytes) => {
        results[from] = bytes;
      }),
    );
  }
  await Promise.all(transfers);
  return results;
}

export function allGather(
  group: PointToPoint,
  part: ArrayBufferView,
  into: readonly ArrayBufferView[] | undefined,
  wait?: WaitLimits,
): Promise<Uint8Array[]> {
  return allToAll(group, new Array<ArrayBufferView>(group.size).fill(part), into, wait);
}

export async function reduceScatter(
  group: PointToPoint,
  values: Float32Array,
  counts: readonly number[] | undefined,
  scratch: Scratch,
  wait?: WaitLimits,
): Promise<Float32Array> {
  const shares = sharesOf(values, group.size, counts);
  await exchangeAndSum(group, shares, scratch, wait);
  return at(shares, group.rank);
}

/**
 * A small all-reduce is one-shot: every rank gets every other's values. A large one is two-shot, a reduce-scatter and
 * then an all-gather, which moves the fewest bytes.
 */
export async function allReduce(
  group: PointToPoint,
  values: Float32Array,
  scratch: Scratch,
  wait?: WaitLimits,
): Promise<void> {
  if (values.byteLength * (group.size - 1) <= eagerLimitBytes) {
    return exchangeAndSum(group, new Array<Float32Array>(group.size).fill(values), scratch, wait);
  }
  const shares = sharesOf(values, group.size);
  await exchangeAndSum(group, shares, scratch, wait);
  await allGather(group, at(shares, group.rank), shares, wait);
}

export async function broadcast(
  group: PointToPoint,
  root: number,
  data: ArrayBufferView,
  wait?: WaitLimits,
): Promise<void> {
  if (group.rank !== root) return expectFilled(await group.receive(root, data, wait), data, root);
  const others = range(group.size).filter((rank) => rank !== root);
  await Promise.all(others.map((to) => group.send(to, data, wait)));
}

/** Sends `parts[r]` to rank r, and sums what arrives into this rank's own part, as ((x₀ + x₁) + x₂) + …. */
async function exchangeAndSum(
  group: PointToPoint,
  parts: Float32Array[],
  scratch: Scratch,
  wait?: WaitLimits,
): Promise<void> {
  const own = at(parts, group.rank);
  const room = scratch(own.length * (group.size - 1));
  const terms = parts.map((_, rank) => {
    const slot = rank < group.rank ? rank : rank - 1;
    return rank === group.rank ? own : room.subarray(slot * own.length, (slot + 1) * own.length);
  });
  const received = await allToAll(group, parts, terms, wait);
  for (const [rank, bytes] of received.entries()) expectFilled(bytes, own, rank);
  let sum = at(terms, 0);
  for (let rank = 1; rank < group.size; rank++) {
    sum = add(sum, at(terms, rank), rank < group.rank ? sum : own);
  }
}

function add(left: Float32Array, right: Float32Array, sum: Float32Array): Float32Array {
  for (let index = 0; index < sum.length; index++) sum[index] = (left[index] as number) + (right[index] as number);
  return sum;
}

function sharesOf(values: Float32Array, size: number, given?: readonly number[]): Float32Array[] {
  const counts = given ?? range(size).map((rank) => Math.floor((values.length + size - 1 - rank) / size));
  if (counts.length !== size || sumOf(counts, Math.abs) !== values.length) {
    throw new RangeError(`shares of ${counts.join(", ")} do not divide ${values.length} values among ${size} ranks`);
  }
  let start = 0;
  return counts.map((count) => {
    start += count;
    return values.subarray(start - count, start);
  });
}

function keepOwn(own: Uint8Array, into: ArrayBufferView | undefined): Uint8Array {
  if (!into) return own;
  if (own.length > into.byteLength) {
    throw new RangeError(`a message of ${own.length} bytes does not fit in ${into.byteLength}`);
  }
  const target = new Uint8Array(into.buffer, into.byteOffset, own.length);
  if (target.buffer !== own.buffer) copyBytes(own, target, 0);
  else if (target.byteOffset !== own.byteOffset) target.set(own);
  return target;
}

function expectFilled(bytes: Uint8Array, expected: ArrayBufferView, from: number): void {
  if (bytes.length !== expected.byteLength) {
    throw new RangeError(`rank ${from} sent ${bytes.length} bytes where ${expected.byteLength} were expected`);
  }
}
