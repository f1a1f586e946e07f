import type { TensorSpec } from "../../model/catalogue.js";
import { evenPart, lengthOf } from "../../parallel/placement.js";
import { at } from "../../support/collections.js";
import type { Rows } from "../../tensor/index.js";
import type { LayerPartitions } from "../plan.js";
import { oneRun, type Run, rowsIn } from "../sharding/product.js";
import type { Tiling } from "../sharding/tiles.js";
import type { LayerContext, Pass } from "./context.js";
import { Linear } from "./linear.js";
import type { Branch } from "./norm.js";

export type GatedWeights = [gate: TensorSpec, up: TensorSpec, down: TensorSpec];

/** Input and output both lie in `tiling`. */
type Gated = (x: Rows, tiling: Tiling, runs: Run[], pass: Pass) => ReturnType<Branch>;

/** down(silu(gate(x)) ⊙ up(x)), with each run of rows going through its own expert. */
export function gated(context: LayerContext, partitions: LayerPartitions, experts: GatedWeights[]): Gated {
  const { kernels } = context;
  const gateUp = new Linear(
    context,
    partitions.gateUp,
    experts.map((weights) => weights.slice(0, 2)),
  );
  const down = new Linear(
    context,
    partitions.down,
    experts.map((weights) => weights.slice(2)),
  );
  return async (x, tiling, runs, pass) => {
    const inner = scattered(gateUp.outputTiling(0, rowsIn(runs)));
    const widened = await gateUp.forward(x, tiling, [inner, inner], runs, pass);
    const [gates, ups] = [at(widened.outputs, 0), at(widened.outputs, 1)];
    const activated = pass.scope.take(gates.rows, gates.cols);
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

export function denseFeedForward(context: LayerContext, layer: number, partitions: LayerPartitions): Branch {
  const weights = (["denseGate", "denseUp", "denseDown"] as const).map((role) => context.tensor(role, layer));
  const run = gated(context, partitions, [weights as GatedWeights]);
  return (x, pass) => run(x, context.residual(pass.batch), oneRun(pass.batch.ids.length), pass);
}

/** Ranks that have terms of the same box divide its rows, as in a reduce-scatter. */
function scattered(tiling: Tiling): Tiling {
  const keys = tiling.map(({ rows, cols }) => [...rows, ...cols].join());
  return tiling.map(({ rows, cols }, rank) => {
    const sharers = [...keys.keys()].filter((other) => keys[other] === keys[rank]);
    const [first, end] = evenPart(lengthOf(rows), sharers.length, sharers.indexOf(rank));
    return { rows: [rows[0] + first, rows[0] + end], cols };
  });
}
