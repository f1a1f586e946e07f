import type { ModelConfig, YarnScaling } from "../config.js";

export function rotaryGain({ ropeScaling }: ModelConfig): number {
  return ropeScaling?.type === "yarn" ? ropeScaling.gain : 1;
}

/** RoPE's frequencies θ^(−2i/d), rounded to float32 at the same points as in Transformers, and then scaled. */
export function inverseFrequencies({ headDim, latent, ropeTheta, ropeScaling }: ModelConfig): Float32Array {
  const width = latent?.rotaryDim ?? headDim;
  return Float32Array.from({ length: width / 2 }, (_, pair) => {
    const frequency = Math.fround(1 / Math.fround(ropeTheta ** Math.fround((2 * pair) / width)));
    if (!ropeScaling || ropeScaling.type === "linear") return frequency / (ropeScaling?.factor ?? 1);
    const { factor, originalContext, lowTurns, highTurns } = ropeScaling;
    const slowed =
      ropeScaling.type === "yarn"
        ? yarnRamp(ropeScaling, pair, width, ropeTheta)
        : ramp((originalContext * frequency) / (2 * Math.PI), highTurns, lowTurns);
    return frequency * (1 - slowed) + (frequency / factor) * slowed;
  });
}

function yarnRamp(scaling: YarnScaling, pair: number, width: number, theta: number): number {
  const { originalContext, lowTurns, highTurns, truncate } = scaling;
  const pairWith = (turns: number): number =>
    (width * Math.log(originalContext / (2 * Math.PI * turns))) / (2 * Math.log(theta));
  const first = Math.max(truncate ? Math.floor(pairWith(highTurns)) : pairWith(highTurns), 0);
  const last = Math.min(truncate ? Math.ceil(pairWith(lowTurns)) : pairWith(lowTurns), width - 1);
  return ramp(pair, first, last === first ? last + 0.001 : last);
}

/** Goes linearly from 0 at `from` to 1 at `to`, and is flat outside. If the two are equal, it steps from 1 to 0. */
function ramp(value: number, from: number, to: number): number {
  if (from === to) return value < from ? 1 : 0;
  return Math.min(1, Math.max(0, (value - from) / (to - from)));
}
