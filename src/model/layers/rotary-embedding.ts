import { InputError } from "../../support/errors.js";
import type { ModelConfig } from "../config.js";
import { type HfConfig, ropeOf } from "../hf-config.js";

/** How a model slows its rotations to reach past the context that it was first trained on. */
export type RopeScaling =
  | { type: "linear"; factor: number }
  | { type: "llama3"; factor: number; originalContext: number; lowTurns: number; highTurns: number }
  | YarnScaling;

/** Peng et al., "YaRN", with the options of Transformers. */
interface YarnScaling {
  type: "yarn";
  factor: number;
  originalContext: number;
  /** A pair that turns fewer times than this in the original context is slowed by the whole factor. */
  lowTurns: number;
  /** One that turns more often keeps its speed. */
  highTurns: number;
  /** The ramp between the two starts and ends on whole pairs. */
  truncate: boolean;
  /** Multiplies the cosine and the sine. */
  gain: number;
}

export function ropeScalingOf(settings: HfConfig, source: string): RopeScaling | undefined {
  const rope = ropeOf(settings);
  const type = rope.rope_type ?? rope.type;
  const required = (key: "factor" | "low_freq_factor" | "high_freq_factor"): number => {
    const value = rope[key];
    if (value) return value;
    throw new InputError(`${source}: rope scaling of type "${type}" needs ${key}`);
  };
  const context = settings.max_position_embeddings;
  const originalContext = settings.original_max_position_embeddings ?? rope.original_max_position_embeddings ?? context;
  if (type === "linear") return { type, factor: required("factor") };
  if (type === "llama3") {
    const [lowTurns, highTurns] = [required("low_freq_factor"), required("high_freq_factor")];
    if (highTurns < lowTurns) throw new InputError(`${source}: high_freq_factor is less than low_freq_factor`);
    return { type, factor: required("factor"), originalContext, lowTurns, highTurns };
  }
  if (type !== "yarn") return undefined;
  const factor = rope.factor === null ? context / originalContext : required("factor");
  const { mscale, mscale_all_dim: allDims } = rope;
  const gain = mscale && allDims ? yarnGain(factor, mscale) / yarnGain(factor, allDims) : yarnGain(factor, 1);
  return {
    type,
    factor,
    originalContext,
    lowTurns: rope.beta_slow || 1,
    highTurns: rope.beta_fast || 32,
    truncate: rope.truncate === undefined || rope.truncate === true,
    gain: rope.attention_factor ?? gain,
  };
}

export function yarnGain(factor: number, strength: number): number {
  return factor <= 1 ? 1 : 0.1 * strength * Math.log(factor) + 1;
}

/** Llama 3 states its context after stretching, linear scaling before, and YaRN either. */
export function stretchedContext(declared: number, scaling: RopeScaling | undefined): number {
  if (!scaling || scaling.type === "llama3") return declared;
  const original = scaling.type === "yarn" ? scaling.originalContext : declared;
  return Math.max(declared, Math.floor(original * scaling.factor));
}

export function rotaryGain({ ropeScaling }: ModelConfig): number {
  return ropeScaling?.type === "yarn" ? ropeScaling.gain : 1;
}

/** θ^(−2i/d), rounded to float32 at the same points as in Transformers, and then scaled. */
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

/** 0 at `from`, 1 at `to`, and flat outside. Where the two meet, it falls from 1 to 0. */
function ramp(value: number, from: number, to: number): number {
  if (from === to) return value < from ? 1 : 0;
  return Math.min(1, Math.max(0, (value - from) / (to - from)));
}
