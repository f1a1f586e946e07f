import { moeAt } from "../../model/config.js";
import type { Rows } from "../../tensor/index.js";
import { Scope } from "../buffers.js";
import { type LayerPlan, megatronPartitions } from "../plan.js";
import { attention } from "./attention.js";
import type { Backward, LayerContext, Pass } from "./context.js";
import { denseFeedForward } from "./feed-forward.js";
import { mixture } from "./mixture.js";
import { residualBlock, rmsNorm } from "./norm.js";

/** Works on `hidden` in place. What it keeps for the backward pass is freed by that. */
export type Layer = (hidden: Rows, work: Omit<Pass, "scope">) => Promise<Backward>;

export function decoderLayer(context: LayerContext, layer: number, plan: LayerPlan): Layer {
  const { activations, kernels } = context;
  const partitions = plan.partitions ?? megatronPartitions(context.slices.size);
  const moe = moeAt(context.config, layer);
  const first = residualBlock(context, rmsNorm(context, "attentionNorm", layer), attention(context, layer, partitions));
  const second = residualBlock(
    context,
    rmsNorm(context, "feedForwardNorm", layer),
    moe ? mixture(context, layer, moe, partitions) : denseFeedForward(context, layer, partitions),
  );
  const forward = async (hidden: Rows, pass: Pass): Promise<Backward[]> => [
    await first(hidden, pass),
    await second(hidden, pass),
  ];

  return async (hidden, work) => {
    const pass = { ...work, scope: new Scope(activations) };
    const input = plan.recompute ? activations.take(hidden.rows, hidden.cols) : undefined;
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
