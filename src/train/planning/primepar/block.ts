import type { Operator } from "./operator-cost.js";

/** A decoder layer, and the micro-batch that passes through it. */
export interface BlockShape {
  sequences: number;
  sequenceTokens: number;
  hidden: number;
  heads: number;
  kvHeads: number;
  headDim: number;
  /** Of the dense block, or of one expert. */
  width: number;
  gated: boolean;
  /** 1 and 1 for a dense block. */
  experts: number;
  expertsPerToken: number;
}

/** The two halves of a block. Each starts from the residual stream and ends by adding to it. */
export const halves = [
  ["attentionNorm", "qkv", "attention", "attentionOutput", "attentionSum"],
  ["feedForwardNorm", "gateUp", "down", "feedForwardSum"],
] as const;

export type OperatorName = (typeof halves)[number][number];

/** Each operator, with the elements of the tensor that it reads from the one before. */
export function operatorsOf(shape: BlockShape): Record<OperatorName, { operator: Operator; reads: number }> {
  const { hidden, heads, kvHeads, headDim, width, experts } = shape;
  const tokens = shape.sequences * shape.sequenceTokens;
  const routed = tokens * shape.expertsPerToken;
  const qkvWidth = (heads + 2 * kvHeads) * headDim;
  const linear = (rows: number, inputs: number, outputs: number, matrices: number): Operator => {
    return { kind: "linear", rows, inputs, outputs, matrices };
  };
  const stream = tokens * hidden;
  const norm: Operator = { kind: "elementwise", rows: tokens, width: hidden, stashes: true };
  const sum: Operator = { ...norm, stashes: false };
  return {
    attentionNorm: { operator: norm, reads: stream },
    qkv: { operator: linear(tokens, hidden, qkvWidth, 1), reads: stream },
    attention: { operator: { kind: "attention", ...shape }, reads: tokens * qkvWidth },
    attentionOutput: { operator: linear(tokens, heads * headDim, hidden, 1), reads: tokens * heads * headDim },
    attentionSum: { operator: sum, reads: stream },
    feedForwardNorm: { operator: norm, reads: stream },
    gateUp: { operator: linear(routed, hidden, (shape.gated ? 2 : 1) * width, experts), reads: stream },
    down: { operator: linear(routed, width, hidden, experts), reads: routed * width },
    feedForwardSum: { operator: sum, reads: stream },
  };
}
