import { at, range, sumOf } from "../../../../support/collections.js";
import type { Partition } from "../../plan.js";
import { edgeSeconds, type Operands, operandsOf } from "./edge-cost.js";
import {
  type BlockOperator,
  type BlockShape,
  type ClusterSpec,
  halves,
  type OperatorCost,
  type OperatorName,
  operatorCost,
  operatorsOf,
} from "./operators.js";
import { partitionsOf } from "./partitions.js";

/** The partitions that a search may give an operator. */
export type SearchSpace = (name: OperatorName, operator: BlockOperator) => Partition[];

export interface BlockPlan extends OperatorCost {
  partitions: Record<OperatorName, Partition>;
}

/** One partition of one operator, which is a state of the dynamic program. */
interface Candidate {
  partition: Partition;
  cost: OperatorCost;
  /** What the search minimises: its time, and its memory at a price. */
  price: number;
}

/** The first pass considers only this many of each operator's cheapest candidates. */
const shortlist = 40;

/** PrimePar's space. Norms and sums may also be replicated within groups, as Megatron has them. */
export function fullSpace(ranks: number): SearchSpace {
  const linear = partitionsOf(ranks, ["tokens", "inputs", "outputs", "ring"]);
  const cut = partitionsOf(ranks, ["tokens", "outputs"]);
  const replicated = range(ranks)
    .filter((groups) => ranks % groups === 0)
    .map(
      (groups): Partition => [
        { by: "tokens", ways: groups },
        { by: "inputs", ways: ranks / groups },
      ],
    );
  return (_, { kind }) => ({ linear, attention: cut, elementwise: [...cut, ...replicated] })[kind];
}

/**
 * The partitions that minimise a block's time plus `secondsPerByte` times its memory: PrimePar's equation 10 (Wang et
 * al., ASPLOS 2024). It is undefined if some operator cannot be cut in any of the ways that the space offers.
 */
export function searchBlock(
  shape: BlockShape,
  cluster: ClusterSpec,
  space: SearchSpace,
  secondsPerByte = 0,
): BlockPlan | undefined {
  const operators = operatorsOf(shape);
  const names = halves.flat();
  const memoryCost = ({ parameters, stashBytes }: OperatorCost): number =>
    secondsPerByte * (parameters * cluster.stateBytes + stashBytes);
  const candidates = names.map((name) =>
    space(name, operators[name].operator)
      .flatMap((partition): Candidate[] => {
        const cost = operatorCost(operators[name].operator, partition, cluster);
        return cost ? [{ partition, cost, price: cost.seconds + memoryCost(cost) }] : [];
      })
      .sort((a, b) => a.price - b.price),
  );
  if (candidates.some(({ length }) => length === 0)) return undefined;

  const search = (keep: (states: Candidate[]) => Candidate[]): ReturnType<typeof searchSegments> =>
    searchSegments(segmentsOf(candidates.map(keep), shape, cluster));
  let best = search((states) => states.slice(0, shortlist));
  if (candidates.some(({ length }) => length > shortlist)) {
    // Edge costs are never negative, so a state that exceeds its operator's cheapest by more than this cannot win.
    const slack = best.cost * (1 + 1e-9) - sumOf(candidates, (states) => at(states, 0).price);
    best = search((states) => states.filter(({ price }) => price <= at(states, 0).price + slack));
  }
  const chosen = names.map((name, index) => ({ name, ...at(at(candidates, index), at(best.states, index)) }));
  const total = (value: (cost: OperatorCost) => number): number => sumOf(chosen, ({ cost }) => value(cost));
  const seconds = best.cost - total(memoryCost);
  const movingSeconds = seconds - total((cost) => cost.seconds);
  return {
    partitions: Object.fromEntries(chosen.map(({ name, partition }) => [name, partition])) as BlockPlan["partitions"],
    seconds,
    forwardSeconds: total((cost) => cost.forwardSeconds) + movingSeconds / 2,
    parameters: total((cost) => cost.parameters),
    stashBytes: total((cost) => cost.stashBytes),
  };
}

/** `states` has a list for each operator, in the order of `halves`. */
function segmentsOf(states: Candidate[][], shape: BlockShape, cluster: ClusterSpec): OperatorSegment[] {
  const operators = operatorsOf(shape);
  const names = halves.flat();
  const tilings = names.map((name, index) =>
    at(states, index).map(({ partition }) => operandsOf(operators[name].operator, partition, cluster.devicesPerNode)),
  );
  const before = (name: OperatorName): number => (names.indexOf(name) || names.length) - 1;
  const table = (from: number, to: OperatorName): CostTable => {
    const [consumers, elements] = [at(tilings, names.indexOf(to)), operators[to].reads];
    return at(tilings, from).map((producer) => {
      const row = new Float64Array(consumers.length);
      for (let state = 0; state < row.length; state++) {
        row[state] = edgeSeconds(producer, consumers[state] as Operands, elements, cluster);
      }
      return row;
    });
  };
  return halves.map((half) => ({
    nodes: half.map((name) => at(states, names.indexOf(name)).map(({ price }) => price)),
    edges: half.map((name) => table(before(name), name)),
    skip: table(before(half[0]), at(half, half.length - 1)),
  }));
}

/** `costs[p][q]` is for state p of one operator and state q of another. */
type CostTable = Float64Array[];

/**
 * A chain of operators, and an edge that skips from its first to its last. That is the shape of each half of a
 * transformer block, and meets the two assumptions of PrimePar's section 5.1.
 */
interface OperatorSegment {
  /** For each operator after the first, the cost of each of its states. The first belongs to the segment before. */
  nodes: number[][];
  /** The edge into each of those operators. */
  edges: CostTable[];
  skip: CostTable;
}

/** A run of operators, with the least cost and the best states for each pair of states of its first and last. */
interface SubModel {
  costs: CostTable;
  states(first: number, last: number): number[];
}

/**
 * The cheapest states for segments that follow one another, where the last operator is also the first of the next
 * block and so must have the same state. The states are those of the segments' `nodes`, in order.
 */
export function searchSegments(segments: OperatorSegment[]): { cost: number; states: number[] } {
  const block = segments.map(subModelOf).reduce(join);
  const closed = block.costs.map((row, state) => at(row, state));
  const cost = Math.min(...closed);
  const ends = closed.indexOf(cost);
  return { cost, states: block.states(ends, ends) };
}

/** Equations 11 and 12: the best states within one segment, with its skip edge added. */
function subModelOf({ nodes, edges, skip }: OperatorSegment): SubModel {
  const steps = edges.map((edge, index): SubModel => {
    const node = at(nodes, index);
    return { costs: edge.map((row) => row.map((cost, state) => cost + at(node, state))), states: (_, last) => [last] };
  });
  const { costs, states } = steps.reduce(join);
  return { costs: costs.map((row, first) => row.map((cost, last) => cost + at(at(skip, first), last))), states };
}

/** Equations 13 and 14: a min-plus product over the operator that two sub-models share. */
function join(left: SubModel, right: SubModel): SubModel {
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
