import { at } from "../../../support/collections.js";

/** `costs[p][q]` is for state p of one operator and state q of another. */
export type Table = Float64Array[];

/**
 * A chain of operators, and an edge that skips from its first to its last. That is the shape of each half of a
 * transformer block, and meets the two assumptions of PrimePar's section 5.1.
 */
export interface Segment {
  /** For each operator after the first, the cost of each of its states. The first belongs to the segment before. */
  nodes: number[][];
  /** The edge into each of those operators. */
  edges: Table[];
  skip: Table;
}

/** The least cost for each state of a sub-model's first and last operators, and the states after the first behind it. */
interface Span {
  costs: Table;
  states(first: number, last: number): number[];
}

/**
 * The cheapest states for segments that follow one another, where the last operator is also the first of the next
 * block and so must have the same state. The states are those of the segments' `nodes`, in order.
 */
export function searchSegments(segments: Segment[]): { cost: number; states: number[] } {
  const block = segments.map(spanOfSegment).reduce(join);
  const closed = block.costs.map((row, state) => at(row, state));
  const cost = Math.min(...closed);
  const ends = closed.indexOf(cost);
  return { cost, states: block.states(ends, ends) };
}

/** Equations 11 and 12. */
function spanOfSegment({ nodes, edges, skip }: Segment): Span {
  const steps = edges.map((edge, index): Span => {
    const node = at(nodes, index);
    return { costs: edge.map((row) => row.map((cost, state) => cost + at(node, state))), states: (_, last) => [last] };
  });
  const { costs, states } = steps.reduce(join);
  return { costs: costs.map((row, first) => row.map((cost, last) => cost + at(at(skip, first), last))), states };
}

/** Equations 13 and 14: a min-plus product over the operator that two spans share. */
function join(left: Span, right: Span): Span {
  const width = at(right.costs, 0).length;
  const via = left.costs.map(() => new Int32Array(width));
  const costs = left.costs.map((row, first) => {
    const least = new Float64Array(width).fill(Number.POSITIVE_INFINITY);
    const chosen = at(via, first);
    for (let middle = 0; middle < row.length; middle++) {
      const sofar = row[middle] as number;
      const onward = at(right.costs, middle);
      for (let last = 0; last < width; last++) {
        const cost = sofar + (onward[last] as number);
        if (cost >= (least[last] as number)) continue;
        least[last] = cost;
        chosen[last] = middle;
      }
    }
    return least;
  });
  const states = (first: number, last: number): number[] => {
    const middle = at(at(via, first), last);
    return [...left.states(first, middle), ...right.states(middle, last)];
  };
  return { costs, states };
}
