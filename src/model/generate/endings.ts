import type { TensorSpec } from "../catalogue.js";
import type { ModelConfig } from "../config.js";
import { endTokenId, firstWordId } from "./tokenizer-files.js";

// Random weights end a sample about once in vocabSize tokens. To give lengths the long tail of a reasoning model's,
// the first two channels of the residual stream carry a two-state Markov chain. A token's embedding says whether it
// belongs to answering or to reasoning, no layer writes there, and the head turns the state into the odds below.

/** From each state, the chance at temperature 1 that the next token is of each kind. */
const chances = [
  { end: 1 / 45, answering: 1, reasoning: 1 / 250, other: 1e-3 },
  { end: 1e-5, answering: 1 / 250, reasoning: 1, other: 1e-5 },
];

type Kind = keyof (typeof chances)[number];

export interface Scales {
  /** The standard deviation of the random part of a logit. */
  logitSpread: number;
  /** The root mean square of the residual stream at the final norm. */
  residualRms: number;
}

/** The values that replace the start of one random row. */
export function steeredRow(config: ModelConfig, spec: TensorSpec, row: number, scales: Scales): number[] {
  const zeros = (count: number): number[] => new Array<number>(count).fill(0);
  switch (spec.role) {
    case "embedding":
      return kindOf(config, row) === "reasoning" ? [0, 1] : [1, 0];
    case "attentionOutput":
    case "denseDown":
    case "expertDown":
      return row < chances.length ? zeros(spec.columns) : [];
    case "finalNorm":
      return chances.map(() => scales.residualRms);
    case "head": {
      const kind = kindOf(config, row);
      const logits = chances.map((chance) => Math.log(chance[kind] * tokenWeights(config, scales)[kind]));
      return kind === "end" ? [...logits, ...zeros(spec.columns - logits.length)] : logits;
    }
    default:
      return [];
  }
}

/** The last half of the words are for reasoning. A prompt seldom ends in one of those. */
function kindOf({ vocabSize }: ModelConfig, id: number): Kind {
  if (id < firstWordId) return id === endTokenId ? "end" : "other";
  return id < (firstWordId + vocabSize) / 2 ? "answering" : "reasoning";
}

/** One token's share of its kind, beside a word's. The end token has no random part, whose mean weight is e^(σ²/2). */
function tokenWeights({ vocabSize }: ModelConfig, { logitSpread }: Scales): Record<Kind, number> {
  const words = Math.max(1, (vocabSize - firstWordId) / 2);
  return { end: words * Math.exp(logitSpread ** 2 / 2), answering: 1, reasoning: 1, other: words / firstWordId };
}
