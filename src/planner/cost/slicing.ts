import type { Slicing } from "../../protocol/engine-settings.js";

export interface FfnBlockSize {
  tokens: number;
  hidden: number;
  /** The inner width that a token passes through. */
  width: number;
  weightBytes: number;
  activationBytes: number;
}

/** How many of the chips divide the hidden width E. With inner width F, traffic is least for X = √(chips · E/F). */
export function meshOf(chips: number, { hidden, width }: Pick<FfnBlockSize, "hidden" | "width">): number {
  return divisorNear(chips, Math.sqrt((chips * hidden) / width));
}

/** How many chips all-gather their weights. */
export function gatheredChips(slicing: Slicing, chips: number, x: number): number {
  const xy = x * divisorNear(chips / x, Math.sqrt(chips / x));
  return { "1d": 1, "2d": 1, "gather-x": x, "gather-xy": xy, "gather-xyz": chips }[slicing];
}

/** Bytes that each chip moves for one block, by appendix A.2 of Pope et al., "Efficiently Scaling Transformer Inference". */
export function slicingBytes(slicing: Slicing, chips: number, block: FfnBlockSize, x = meshOf(chips, block)): number {
  const { hidden, width } = block;
  const perElement = 2 * block.tokens * block.activationBytes;
  const others = (group: number): number => (group - 1) / group;
  if (slicing === "1d") return perElement * hidden * others(chips);

  const yz = chips / x;
  if (slicing === "2d") return perElement * ((hidden / x) * others(yz) + (width / yz) * others(x));

  const gathered = gatheredChips(slicing, chips, x);
  return (block.weightBytes * (gathered - 1)) / chips + ((perElement * hidden) / gathered) * others(chips / gathered);
}

/** The divisor of `whole` that is nearest to `value` in ratio, and the larger of two that are equally near. */
function divisorNear(whole: number, value: number): number {
  let best = 1;
  for (let divisor = 2; divisor <= whole; divisor++) {
    if (whole % divisor === 0 && best * divisor <= value * value * (1 + 1e-9)) best = divisor;
  }
  return best;
}
