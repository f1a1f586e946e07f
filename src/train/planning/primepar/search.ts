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
  ports: Ports;
}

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
  const states = new Map(names.map((name) => [name, statesOf(name, operators[name].operator, machine, space)]));
  const of = (name: OperatorName): State[] => states.get(name) ?? [];
  if (names.some((name) => of(name).length === 0)) return undefined;

  const table = (from: OperatorName, to: OperatorName): Table =>
    of(from).map((producer) =>
      Float64Array.from(of(to), (consumer) =>
        edgeSeconds(producer.ports, consumer.ports, operators[to].reads, machine),
      ),
    );
  const before = (name: OperatorName): OperatorName => at(names, (names.indexOf(name) || names.length) - 1);
  const memoryCost = ({ parameters, stashBytes }: OperatorCost): number =>
    secondsPerByte * (parameters * machine.stateBytes + stashBytes);
  const segments = halves.map(
    (half): Segment => ({
      nodes: half.map((name) => of(name).map(({ cost }) => cost.seconds + memoryCost(cost))),
      edges: half.map((name) => table(before(name), name)),
      skip: table(before(half[0]), at(half, half.length - 1)),
    }),
  );

  const best = searchSegments(segments);
  const chosen = names.map((name, index) => ({ name, ...at(of(name), at(best.states, index)) }));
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

function statesOf(name: OperatorName, operator: Operator, machine: Machine, space: Space): State[] {
  return space(name, operator).flatMap((partition) => {
    const cost = operatorCost(operator, partition, machine);
    return cost ? [{ partition, cost, ports: portsOf(operator, partition, machine.devicesPerNode) }] : [];
  });
}
