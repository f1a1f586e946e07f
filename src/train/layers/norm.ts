import type { TensorRole } from "../../model/catalogue.js";
import type { Rows } from "../../tensor/index.js";
import type { Backward, Block, LayerContext, Pass } from "./context.js";

/** `x` must stay as it is until `backward`, which works in place. */
export type Norm = (x: Rows, pass: Pass) => { normed: Rows; backward: Backward };

/** Gives its output, and a function from the output's gradient, which it leaves alone, to the input's. */
export type Branch = (x: Rows, pass: Pass) => Promise<{ out: Rows; backward(dOut: Rows): Promise<Rows> }>;

export function rmsNorm(context: LayerContext, role: TensorRole, layer?: number): Norm {
  const { kernels, config } = context;
  const gains = context.whole(role, layer);
  return (x, { scope, emit }) => {
    const normed = scope.take(x.rows, x.cols);
    kernels.rmsNorm(x, gains.values, config.normEpsilon, normed);
    const backward = (d: Rows): Promise<void> => {
      const gradient = context.zeroGradient(gains);
      kernels.rmsNormBackward(x, gains.values.data, config.normEpsilon, d, gradient.data);
      return emit(gains, gradient);
    };
    return { normed, backward };
  };
}

export function residualBlock({ kernels }: LayerContext, norm: Norm, branch: Branch): Block {
  return async (hidden, pass) => {
    const input = pass.scope.take(hidden.rows, hidden.cols);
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
