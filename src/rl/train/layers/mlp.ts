import { evenPart, lengthOf } from "../../../distributed/reshard/placement.js";
import type { Tiling } from "../../../distributed/tiles.js";
import type { Rows } from "../../../kernels/index.js";
import type { TensorSpec } from "../../../model/tensor-specs.js";
import { at } from "../../../support/collections.js";
import type { LayerPartitions } from "../plan.js";
import type { LayerContext, LayerPass } from "./context.js";
import { ParallelLinear } from "./linear.js";
import type { ResidualBranch } from "./norm.js";
import { denseRows, type ExpertRows, totalRows } from "./partitioned-matmul.js";

export type GatedWeights = [gate: TensorSpec, up: TensorSpec, down: TensorSpec];

/** Input and output both lie in `tiling`. */
type GatedMlp = (x: Rows, tiling: Tiling, runs: ExpertRows[], pass: LayerPass) => ReturnType<ResidualBranch>;

/** down(silu(gate(x)) ⊙ up(x)), with each run of rows going through its own expert. */
export function buildGatedMlp(context: LayerContext, partitions: LayerPartitions, experts: GatedWeights[]): GatedMlp {
  const { kernels } = context;
  const gateUp = new ParallelLinear(
    context,
    partitions.gateUp,
    experts.map((weights) => weights.slice(0, 2)),
  );
  const down = new ParallelLinear(
    context,
    partitions.down,
    experts.map((weights) => weights.slice(2)),
  );
  return async (x, tiling, runs, pass) => {
    const inner = reduceScatterTiling(gateUp.outputTiling(0, totalRows(runs)));
    const widened = await gateUp.forward(x, tiling, [inner, inner], runs, pass);
    const [gates, ups] = [at(widened.outputs, 0), at(widened.outputs, 1)];
    const activated = pass.scope.allocate(gates.rows, gates.cols);
    kernels.swiglu(gates, ups, activated);
    const narrowed = await down.forward(activated, inner, [tiling], runs, pass);
    return {
      out: at(narrowed.outputs, 0),
      async backward(dOut: Rows): Promise<Rows> {
        kernels.swigluBackward(gates, ups, await narrowed.backward([dOut]));
        return widened.backward([gates, ups]);
      },
    };
  };
}

export function buildDenseMlp(context: LayerContext, layer: number, partitions: LayerPartitions): ResidualBranch {
  const weights = (["denseGate", "denseUp", "denseDown"] as const).map((role) => context.tensor(role, layer));
  const run = buildGatedMlp(context, partitions, [weights as GatedWeights]);
  return (x, pass) => run(x, context.residual(pass.batch), denseRows(pass.batch.ids.length), pass);
}

/** Ranks that have terms of the same box divide its rows, as in a reduce-scatter. */
function reduceScatterTiling(tiling: Tiling): Tiling {
  const keys = tiling.map(({ rows, cols }) => [...rows, ...cols].join());
  return tiling.map(({ rows, cols }, rank) => {
    const sharers = [...keys.keys()].filter((other) => keys[other] === keys[rank]);
    const [first, end] = evenPart(lengthOf(rows), sharers.length, sharers.indexOf(rank));
    return { rows: [rows[0] + first, rows[0] + end], cols };
  });
}
