import { range } from "../../support/collections.js";

/**
 * How consecutive tokens of a sequence are dealt to the nodes of a ring. Wherever a deal ends, each node holds as
 * many tokens as if all had gone round in turn, so no node ever holds two more than another.
 */
export interface TokenSharding {
  start: number;
  end: number;
  /** It is the turn of node (position + turn) mod N. This changes only between rounds, at multiples of N. */
  turn: number;
  /** Node i takes its share as chunks i and 2N − 1 − i, which evens out causal attention. Otherwise one by one. */
  folded: boolean;
}

/** Consecutive positions on one node. */
export interface TokenSlice {
  node: number;
  start: number;
  length: number;
  /** Of the first, among that node's tokens of the sequence. */
  index: number;
}

/** How many of the first `tokens` fall to `node`. */
function shareOf(tokens: number, turn: number, nodes: number, node: number): number {
  return Math.floor((tokens + nodes - 1 - ((node - turn + nodes) % nodes)) / nodes);
}

/** In the order of their positions. */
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
export function positionsOf(deals: readonly TokenSharding[], nodes: number, node: number): number[] {
  const positions: number[] = [];
  for (const deal of deals) {
    if (deal.folded) {
      for (const { start, length } of tokenSlicesOf(deal, nodes).filter((stretch) => stretch.node === node)) {
        for (let position = start; position < start + length; position++) positions.push(position);
      }
    } else {
      const first = deal.start + ((node - ((deal.start + deal.turn) % nodes) + nodes) % nodes);
      for (let position = first; position < deal.end; position += nodes) positions.push(position);
    }
  }
  return positions;
}

/** The node with the last token. */
export function lastNodeOf(deals: readonly TokenSharding[], nodes: number): number {
  const last = deals.at(-1);
  if (!last) return 0;
  return tokenSlicesOf(last.folded ? last : { ...last, start: last.end - 1 }, nodes).at(-1)?.node ?? 0;
}

/** Whether the tokens before `position` are spread as a sequence of that length would be. Inside a fold they are not. */
export function canSplitAt(deals: readonly TokenSharding[], position: number): boolean {
  return !deals.some(({ start, end, folded }) => folded && start < position && position < end);
}

/** The deals of the positions between two cuts. */
export function shardingsBetween(deals: readonly TokenSharding[], start: number, end: number): TokenSharding[] {
  return deals
    .map((deal) => ({ ...deal, start: Math.max(deal.start, start), end: Math.min(deal.end, end) }))
    .filter((deal) => deal.start < deal.end);
}

/** One list after another, as short as it can be. */
export function joinShardings(...lists: (readonly TokenSharding[])[]): TokenSharding[] {
  const joined: TokenSharding[] = [];
  for (const deal of lists.flat()) {
    const last = joined.at(-1);
    const continues = last && !last.folded && !deal.folded && last.turn === deal.turn;
    if (continues) joined[joined.length - 1] = { ...last, end: deal.end };
    else joined.push(deal);
  }
  return joined;
}

/** A fold between each two of `cuts`, which may repeat and come in any order. */
export function zigzagBetween(cuts: readonly number[], turn: number): TokenSharding[] {
  const [first = 0, ...rest] = [...new Set(cuts)].sort((a, b) => a - b);
  return rest.map((end, index) => {
    const start = rest[index - 1] ?? first;
    return { start, end, turn, folded: end - start > 1 };
  });
}
