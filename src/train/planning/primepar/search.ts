import { at, range, sumOf } from "../../../support/collections.js";
import type { Partition } from "../../plan.js";
import { type BlockShape, halves, type OperatorName, operatorsOf } from "./block.js";
import { edgeSeconds, type Ports, portsOf } from "./edge-cost.js";
import { type Machine, type Operator, type OperatorCost, operatorCost } from "./operator-cost.js";
import { partitionsOf } from "./partitions.js";
import { type Segment, searchSegments, type Table } from "./segments.js";

/** The partitions that a search may give an operator. */
export type Space = (name: OperatorName, operator: Operator) => Partition[];

export interface BlockPlan extends OperatorCost {
  partitions: Record<OperatorName, Partition>;
}

interface State {
  partition: Partition;
  cost: OperatorCost;
  /** What the search minimises: its time, and its memory at a price. */
  price: number;
}

/** The first search offers each operator so many of its cheapest states. */
const shortlist = 40;

/** PrimePar's space. Norms and sums may also be replicated within groups, as Megatron has them. */
export function fullSpace(ranks: number): Space {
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
 * al., ASPLOS 2024). Nothing, if some operator cannot be cut in any of the ways that the space offers.
 */
export function searchBlock(
  shape: BlockShape,
  machine: Machine,
  space: Space,
  secondsPerByte = 0,
): BlockPlan | undefined {
  const operators = operatorsOf(shape);
  const names = halves.flat();
  const memoryCost = ({ parameters, stashBytes }: OperatorCost): number =>
    secondsPerByte * (parameters * machine.stateBytes + stashBytes);
  const offers = names.map((name) =>
    space(name, operators[name].operator)
      .flatMap((partition): State[] => {
        const cost = operatorCost(operators[name].operator, partition, machine);
        return cost ? [{ partition, cost, price: cost.seconds + memoryCost(cost) }] : [];
      })
      .sort((a, b) => a.price - b.price),
  );
  if (offers.some(({ length }) => length === 0)) return undefined;

  const search = (keep: (states: State[]) => State[]): ReturnType<typeof searchSegments> =>
    searchSegments(segmentsOf(offers.map(keep), shape, machine));
  let best = search((states) => states.slice(0, shortlist));
  if (offers.some(({ length }) => length > shortlist)) {
    // No edge costs less than nothing, so a state that is dearer than its operator's cheapest by more than this loses.
    const slack = best.cost * (1 + 1e-9) - sumOf(offers, (states) => at(states, 0).price);
    best = search((states) => states.filter(({ price }) => price <= at(states, 0).price + slack));
  }
  const chosen = names.map((name, index) => ({ name, ...at(at(offers, index), at(best.states, index)) }));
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
function segmentsOf(states: State[][], shape: BlockShape, machine: Machine): Segment[] {
  const operators = operatorsOf(shape);
  const names = halves.flat();
  const ports = names.map((name, index) =>
    at(states, index).map(({ partition }) => portsOf(operators[name].operator, partition, machine.devicesPerNode)),
  );
  const before = (name: OperatorName): number => (names.indexOf(name) || names.length) - 1;
  const table = (from: number, to: OperatorName): Table =>
    edgeTable(at(ports, from), at(ports, names.indexOf(to)), operators[to].reads, machine);
  return halves.map((half) => ({
    nodes: half.map((name) => at(states, names.indexOf(name)).map(({ price }) => price)),
    edges: half.map((name) => table(before(name), name)),
    skip: table(before(half[0]), at(half, half.length - 1)),
  }));
}

function edgeTable(producers: Ports[], consumers: Ports[], elements: number, machine: Machine): Table {
  return producers.map((producer) => {
    const row = new Float64Array(consumers.length);
    for (let state = 0; state < row.length; state++) {
      row[state] = edgeSeconds(producer, consumers[state] as Ports, elements, machine);
    }
    return row;
  });
}
