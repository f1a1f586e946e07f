import type { Rows } from "../../../kernels/index.js";
import type { TensorRole } from "../../../model/tensor-specs.js";
import type { BackwardFn, LayerContext, LayerPass } from "./context.js";

/** `x` must not change until `backward` has run. */
export type NormForward = (x: Rows, pass: LayerPass) => { normed: Rows; backward: BackwardFn };

export function buildRmsNorm(context: LayerContext, role: TensorRole, layer?: number): NormForward {
  const { kernels, config } = context;
  const gains = context.replicatedParameter(role, layer);
  return (x, { scope, onGradient }) => {
    const normed = scope.allocate(x.rows, x.cols);
    kernels.rmsNorm(x, gains.values, config.normEpsilon, normed);
    const backward = (d: Rows): Promise<void> => {
      const gradient = context.zeroGradient(gains);
      kernels.rmsNormBackward(x, gains.values.data, config.normEpsilon, d, gradient.data);
      return onGradient(gains, gradient);
    };
    return { normed, backward };
  };
}
