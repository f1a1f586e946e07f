import { evenPart, lengthOf } from "../../../distributed/reshard/placement.js";
import type { Tiling } from "../../../distributed/tiles.js";
import type { Rows } from "../../../kernels/index.js";
import type { TensorSpec } from "../../../model/tensor-specs.js";
import { at } from "../../../support/collections.js";
import type { LayerPartitions } from "../plan.js";
import type { LayerContext, LayerPass, ResidualBranch } from "./context.js";
import { ParallelLinear } from "./linear.js";
import { denseRows, type ExpertRows, totalRows } from "./partitioned-matmul.js";

export type GatedWeights = [gate: TensorSpec, up: TensorSpec, down: TensorSpec];

/** The input and the output are both laid out by `tiling`. */
type GatedMlp = (x: Rows, tiling: Tiling, groups: ExpertRows[], pass: LayerPass) => ReturnType<ResidualBranch>;

/** SwiGLU, down(silu(gate(x)) ⊙ up(x)), with each range of rows going through its own expert. */
export function buildGatedMlp(context: LayerContext, partitions: LayerPartitions, experts: GatedWeights[]): GatedMlp {
  const { kernels } = context;
  const gateUpWeights = experts.map(([gate, up]) => [gate, up]);
  const downWeights = experts.map(([, , down]) => [down]);
  const gateUp = new ParallelLinear(context, partitions.gateUp, gateUpWeights);
  const down = new ParallelLinear(context, partitions.down, downWeights);
  return async (x, tiling, groups, pass) => {
    const inner = reduceScatterTiling(gateUp.outputTiling(0, totalRows(groups)));
    const gateUpOutput = await gateUp.forward(x, tiling, [inner, inner], groups, pass);
    const [gates, ups] = [at(gateUpOutput.outputs, 0), at(gateUpOutput.outputs, 1)];
    const activated = pass.scope.allocate(gates.rows, gates.cols);
    kernels.swiglu(gates, ups, activated);
    const downOutput = await down.forward(activated, inner, [tiling], groups, pass);
    return {
      out: at(downOutput.outputs, 0),
      async backward(dOut: Rows): Promise<Rows> {
        kernels.swigluBackward(gates, ups, await downOutput.backward([dOut]));
        return gateUpOutput.backward([gates, ups]);
      },
    };
  };
}

export function buildDenseMlp(context: LayerContext, layer: number, partitions: LayerPartitions): ResidualBranch {
  const weights = (["denseGate", "denseUp", "denseDown"] as const).map((role) => context.tensor(role, layer));
  const run = buildGatedMlp(context, partitions, [weights as GatedWeights]);
  return (x, pass) => run(x, context.residualTiling(pass.batch), denseRows(pass.batch.ids.length), pass);
}

/** The tiling after a reduce-scatter: ranks that hold partial sums of the same box divide its rows. */
function reduceScatterTiling(tiling: Tiling): Tiling {
  const keys = tiling.map(({ rows, cols }) => [...rows, ...cols].join());
  return tiling.map(({ rows, cols }, rank) => {
    const peers = [...keys.keys()].filter((other) => keys[other] === keys[rank]);
    const [first, end] = evenPart(lengthOf(rows), peers.length, peers.indexOf(rank));
    return { rows: [rows[0] + first, rows[0] + end], cols };
  });
}
