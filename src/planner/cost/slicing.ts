/**
 * Ways to cut a feed-forward block over an X × Y × Z mesh, from section 3.2 of Pope et al., "Efficiently Scaling
 * Transformer Inference": weights stationary and cut on one or two axes, or gathered over X, XY or XYZ.
 */
export const slicings = ["1d", "2d", "gather-x", "gather-xy", "gather-xyz"] as const;
export type Slicing = (typeof slicings)[number];

export interface Block {
  tokens: number;
  hidden: number;
  /** The inner width that a token passes through. */
  width: number;
  weightBytes: number;
  activationBytes: number;
}

/** Bytes that each chip moves for one block, by appendix A.2 of that paper. */
export function slicingBytes(slicing: Slicing, chips: number, block: Block): number {
  const { hidden, width } = block;
  const perElement = 2 * block.tokens * block.activationBytes;
  const others = (group: number): number => (group - 1) / group;
  if (slicing === "1d") return perElement * hidden * others(chips);

  // E/X + F/YZ is least at X = √(chips · E/F).
  const x = Math.min(chips, Math.max(1, powerOfTwoNear(Math.sqrt((chips * hidden) / width))));
  const yz = chips / x;
  if (slicing === "2d") return perElement * ((hidden / x) * others(yz) + (width / yz) * others(x));

  const gathered = { "gather-x": x, "gather-xy": x * powerOfTwoNear(Math.sqrt(yz)), "gather-xyz": chips }[slicing];
  return (block.weightBytes * (gathered - 1)) / chips + ((perElement * hidden) / gathered) * others(chips / gathered);
}

function powerOfTwoNear(value: number): number {
  return 2 ** Math.round(Math.log2(value));
}
