import type { Rows } from "../../../kernels/index.js";
import { moeAt } from "../../../model/config.js";
import { BufferScope } from "../buffer-pool.js";
import { type LayerPlan, megatronPartitions } from "../plan.js";
import { buildAttention } from "./attention.js";
import type { BackwardFn, LayerContext, LayerPass } from "./context.js";
import { buildDenseMlp } from "./mlp.js";
import { buildMoe } from "./moe.js";
import { buildRmsNorm, withResidual } from "./norm.js";

/** Works on `hidden` in place. What it keeps for the backward pass is freed by that. */
export type LayerForward = (hidden: Rows, work: Omit<LayerPass, "scope">) => Promise<BackwardFn>;

export function buildDecoderLayer(context: LayerContext, layer: number, plan: LayerPlan): LayerForward {
  const { activations, kernels } = context;
  const partitions = plan.partitions ?? megatronPartitions(context.slices.size);
  const moe = moeAt(context.config, layer);
  const first = withResidual(
    context,
    buildRmsNorm(context, "attentionNorm", layer),
    buildAttention(context, layer, partitions),
  );
  const second = withResidual(
    context,
    buildRmsNorm(context, "feedForwardNorm", layer),
    moe ? buildMoe(context, layer, moe, partitions) : buildDenseMlp(context, layer, partitions),
  );
  const forward = async (hidden: Rows, pass: LayerPass): Promise<BackwardFn[]> => [
    await first(hidden, pass),
    await second(hidden, pass),
  ];

  return async (hidden, work) => {
    const pass = { ...work, scope: new BufferScope(activations) };
    const input = plan.recompute ? activations.allocate(hidden.rows, hidden.cols) : undefined;
    if (input) kernels.copy(hidden, input);
    const kept = await forward(hidden, pass);
    if (input) pass.scope.close();
    return async (dHidden) => {
      for (const backward of (input ? await forward(input, pass) : kept).reverse()) await backward(dHidden);
      if (input) activations.release(input);
      pass.scope.close();
    };
  };
}
