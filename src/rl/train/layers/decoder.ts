import type { Rows } from "../../../kernels/index.js";
import { moeAt } from "../../../model/config.js";
import type { TensorRole } from "../../../model/tensor-specs.js";
import { BufferScope } from "../buffer-pool.js";
import { type LayerPlan, megatronPartitions } from "../plan.js";
import { buildAttention } from "./attention.js";
import type { BackwardFn, LayerContext, LayerPass, ResidualBranch } from "./context.js";
import { buildDenseMlp } from "./mlp.js";
import { buildMoe } from "./moe.js";
import { buildRmsNorm, type NormForward } from "./norm.js";

/** Updates `hidden` in place. The backward pass frees the activations that were saved for it. */
export type LayerForward = (hidden: Rows, inputs: Omit<LayerPass, "scope">) => Promise<BackwardFn>;

type Sublayer = (hidden: Rows, pass: LayerPass) => Promise<BackwardFn>;

export function buildDecoderLayer(context: LayerContext, layer: number, plan: LayerPlan): LayerForward {
  const { activations, kernels } = context;
  const partitions = plan.partitions ?? megatronPartitions(context.tpGroup.size);
  const moe = moeAt(context.config, layer);
  const norm = (role: TensorRole): NormForward => buildRmsNorm(context, role, layer);
  const attention = withResidual(context, norm("attentionNorm"), buildAttention(context, layer, partitions));
  const mlp = withResidual(
    context,
    norm("feedForwardNorm"),
    moe ? buildMoe(context, layer, moe, partitions) : buildDenseMlp(context, layer, partitions),
  );
  const forward = async (hidden: Rows, pass: LayerPass): Promise<BackwardFn[]> => [
    await attention(hidden, pass),
    await mlp(hidden, pass),
  ];

  return async (hidden, inputs) => {
    const pass = { ...inputs, scope: new BufferScope(activations) };
    const input = plan.recompute ? activations.allocate(hidden.rows, hidden.cols) : undefined;
    if (input) kernels.copy(hidden, input);
    const saved = await forward(hidden, pass);
    if (input) pass.scope.close();
    return async (dHidden) => {
      for (const backward of (input ? await forward(input, pass) : saved).reverse()) await backward(dHidden);
      if (input) activations.release(input);
      pass.scope.close();
    };
  };
}

/** Half of a layer: hidden += branch(norm(hidden)), on this rank's rows of the residual stream. */
function withResidual({ kernels }: LayerContext, norm: NormForward, branch: ResidualBranch): Sublayer {
  return async (hidden, pass) => {
    const input = pass.scope.allocate(hidden.rows, hidden.cols);
    kernels.copy(hidden, input);
    const normalised = norm(input, pass);
    const { out, backward } = await branch(normalised.normed, pass);
    kernels.add(out, hidden);
    return async (dHidden) => {
      const d = await backward(dHidden);
      await normalised.backward(d);
      kernels.add(d, dHidden);
    };
  };
}
