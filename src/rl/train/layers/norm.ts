import type { Rows } from "../../../kernels/index.js";
import type { TensorRole } from "../../../model/tensor-specs.js";
import type { BackwardFn, LayerContext, LayerPass, Sublayer } from "./context.js";

/** `x` must stay as it is until `backward`, which works in place. */
export type NormForward = (x: Rows, pass: LayerPass) => { normed: Rows; backward: BackwardFn };

/** Gives its output, and a function from the output's gradient, which it leaves alone, to the input's. */
export type ResidualBranch = (x: Rows, pass: LayerPass) => Promise<{ out: Rows; backward(dOut: Rows): Promise<Rows> }>;

export function buildRmsNorm(context: LayerContext, role: TensorRole, layer?: number): NormForward {
  const { kernels, config } = context;
  const gains = context.whole(role, layer);
  return (x, { scope, emit }) => {
    const normed = scope.allocate(x.rows, x.cols);
    kernels.rmsNorm(x, gains.values, config.normEpsilon, normed);
    const backward = (d: Rows): Promise<void> => {
      const gradient = context.zeroGradient(gains);
      kernels.rmsNormBackward(x, gains.values.data, config.normEpsilon, d, gradient.data);
      return emit(gains, gradient);
    };
    return { normed, backward };
  };
}

export function withResidual({ kernels }: LayerContext, norm: NormForward, branch: ResidualBranch): Sublayer {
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
