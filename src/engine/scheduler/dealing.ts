import { foldsBetween, joinDeals } from "../../parallel/ring/deal.js";
import { at, minBy, range } from "../../support/collections.js";
import { pageTokens, type Sequence } from "./sequence.js";

/** A sequence, and how far a step takes it. */
export type Advance = [sequence: Sequence, end: number];

/**
 * Deals a step's new tokens to the nodes of a ring. Prefill is folded. A decoded token goes to the node whose turn
 * it is, and a sequence that begins a round moves to another turn if that spreads the step's tokens better.
 */
export function dealTokens(advances: Advance[], nodes: number): void {
  const turnOf = ({ deals }: Sequence): number => deals.at(-1)?.turn ?? 0;
  const decodes = ([{ computed }, end]: Advance): boolean => end - computed === 1;
  const decoding = advances.filter(decodes).map(([sequence]) => sequence);
  const loads = range(nodes).map(() => 0);
  const take = (node: number): number => {
    loads[node] = at(loads, node) + 1;
    return node;
  };
  for (const sequence of decoding) {
    if (sequence.computed % nodes > 0) take((sequence.computed + turnOf(sequence)) % nodes);
  }
  const fairShare = Math.ceil(decoding.length / nodes);
  const nextTurn = (turn: number): number =>
    take(at(loads, turn) < fairShare ? turn : (minBy(range(nodes), (node) => at(loads, node)) ?? turn));

  for (const advance of advances) {
    const [sequence, end] = advance;
    const free = decodes(advance) && sequence.computed % nodes === 0;
    const turn = free ? nextTurn(turnOf(sequence)) : turnOf(sequence);
    sequence.deals = joinDeals(sequence.deals, foldsBetween(cutsOf(sequence, end, nodes * pageTokens), turn));
  }
}

/** A fold can be shared only whole. So folds end at the step's last full page, and where samples of a prompt part. */
function cutsOf({ computed, prompt }: Sequence, end: number, tokensPerPage: number): number[] {
  const parting = prompt.length - 1;
  const cuts = [parting, end].flatMap((position) => [position, position - (position % tokensPerPage)]);
  return [computed, ...cuts.filter((position) => computed < position && position <= end)];
}
