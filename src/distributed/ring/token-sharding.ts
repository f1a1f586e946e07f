import { range } from "../../support/collections.js";

/**
 * How the tokens from `start` to `end` of a sequence are spread over the nodes of a ring. A sequence has a list of
 * these. Wherever one ends, each node holds as many tokens as round-robin would have given it, so no node ever holds
 * two more than another. Nodes send these to each other, so the field names must stay.
 */
export interface TokenSharding {
  start: number;
  end: number;
  /**
   * The round-robin's offset: a position belongs to node (position + turn) mod N. It changes only at multiples of N.
   */
  turn: number;
  /**
   * Zigzag sharding: the range is cut into 2N chunks and node i takes chunks i and 2N − 1 − i, which balances causal
   * attention. Otherwise tokens go round-robin, one by one.
   */
  folded: boolean;
}

/** Consecutive positions on one node. */
export interface TokenSlice {
  node: number;
  start: number;
  length: number;
  /** The index of the first position among that node's tokens of the sequence. */
  index: number;
}

/** How many of the first `tokens` fall to `node`. */
function shareOf(tokens: number, turn: number, nodes: number, node: number): number {
  return Math.floor((tokens + nodes - 1 - ((node - turn + nodes) % nodes)) / nodes);
}

/** Says which node holds which of the tokens, in the order of their positions. */
export function tokenSlicesOf({ start, end, turn, folded }: TokenSharding, nodes: number): TokenSlice[] {
  if (!folded) {
    return range(end - start).map((i) => {
      const position = start + i;
      return { node: (position + turn) % nodes, start: position, length: 1, index: Math.floor(position / nodes) };
    });
  }
  let position = start;
  return range(2 * nodes).flatMap((chunk) => {
    const node = Math.min(chunk, 2 * nodes - 1 - chunk);
    const [first, last] = [shareOf(start, turn, nodes, node), shareOf(end, turn, nodes, node)];
    const middle = Math.floor((first + last) / 2);
    const [index, length] = chunk < nodes ? [first, middle - first] : [middle, last - middle];
    position += length;
    return length > 0 ? [{ node, start: position - length, length, index }] : [];
  });
}

/** The positions that `node` holds, ascending, which is the order of its slots. */
export function positionsOf(shardings: readonly TokenSharding[], nodes: number, node: number): number[] {
  const positions: number[] = [];
  for (const sharding of shardings) {
    if (sharding.folded) {
      for (const { start, length } of tokenSlicesOf(sharding, nodes).filter((slice) => slice.node === node)) {
        for (let position = start; position < start + length; position++) positions.push(position);
      }
    } else {
      const first = sharding.start + ((node - ((sharding.start + sharding.turn) % nodes) + nodes) % nodes);
      for (let position = first; position < sharding.end; position += nodes) positions.push(position);
    }
  }
  return positions;
}

/** The node with the last token. */
export function lastNodeOf(shardings: readonly TokenSharding[], nodes: number): number {
  const last = shardings.at(-1);
  if (!last) return 0;
  return tokenSlicesOf(last.folded ? last : { ...last, start: last.end - 1 }, nodes).at(-1)?.node ?? 0;
}

/**
 * Whether the tokens before `position` are spread as a sequence of that length would be. Inside a zigzag range they are
 * not.
 */
export function canSplitAt(shardings: readonly TokenSharding[], position: number): boolean {
  return !shardings.some(({ start, end, folded }) => folded && start < position && position < end);
}

/** The shardings of the positions from `start` to `end`, both of which must pass `canSplitAt`. */
export function shardingsBetween(shardings: readonly TokenSharding[], start: number, end: number): TokenSharding[] {
  return shardings
    .map((sharding) => ({ ...sharding, start: Math.max(sharding.start, start), end: Math.min(sharding.end, end) }))
    .filter((sharding) => sharding.start < sharding.end);
}

/** Concatenates lists, and merges neighbouring round-robin ranges that have the same offset. */
export function joinShardings(...lists: (readonly TokenSharding[])[]): TokenSharding[] {
  const joined: TokenSharding[] = [];
  for (const sharding of lists.flat()) {
    const last = joined.at(-1);
    const continues = last && !last.folded && !sharding.folded && last.turn === sharding.turn;
    if (continues) joined[joined.length - 1] = { ...last, end: sharding.end };
    else joined.push(sharding);
  }
  return joined;
}

/** A zigzag range between each two neighbouring `cuts`, which may repeat and come in any order. */
export function zigzagBetween(cuts: readonly number[], turn: number): TokenSharding[] {
  const [first = 0, ...rest] = [...new Set(cuts)].sort((a, b) => a - b);
  return rest.map((end, index) => {
    const start = rest[index - 1] ?? first;
    return { start, end, turn, folded: end - start > 1 };
  });
}
