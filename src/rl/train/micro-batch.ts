import type { Span } from "../../distributed/reshard/placement.js";
import { at, minBy, range, sumOf } from "../../support/collections.js";

/** The loss is minus the sum of advantage × logprob over all `tokenIds` of a step, divided by their count. */
export interface TrainingSample {
  promptTokenIds: number[];
  tokenIds: number[];
  advantage: number;
}

/** Samples packed end to end, with no padding. */
export interface MicroBatch {
  ids: Int32Array;
  positions: Int32Array;
  sequences: Span[];
  /** The rows that predict an output token, in ascending order. */
  outputs: Int32Array;
  /** The token that each of those rows predicts. */
  targets: Int32Array;
  /** The weight of each target's logprob in the loss: its sample's advantage over the step's token count. */
  weights: Float32Array;
}

/** The rows that a sample takes in a micro-batch. Its last token is predicted but is never an input. */
export function inputLengthOf({ promptTokenIds, tokenIds }: TrainingSample): number {
  return promptTokenIds.length + tokenIds.length - 1;
}

export function packSamples(samples: readonly TrainingSample[], stepTokens: number): MicroBatch {
  let end = 0;
  const sequences = samples.map((sample): Span => {
    end += inputLengthOf(sample);
    return [end - inputLengthOf(sample), end];
  });
  const outputsOf = ({ tokenIds }: TrainingSample, index: number): number[] =>
    tokenIds.map((_, place) => at(sequences, index)[1] - tokenIds.length + place);
  return {
    ids: new Int32Array(samples.flatMap((sample) => [...sample.promptTokenIds, ...sample.tokenIds].slice(0, -1))),
    positions: new Int32Array(samples.flatMap((sample) => range(inputLengthOf(sample)))),
    sequences,
    outputs: new Int32Array(samples.flatMap(outputsOf)),
    targets: new Int32Array(samples.flatMap(({ tokenIds }) => tokenIds)),
    weights: new Float32Array(samples.flatMap(({ tokenIds, advantage }) => tokenIds.map(() => advantage / stepTokens))),
  };
}

/**
 * Balances samples, longest first, over micro-batches of about `tokens` rows each. The result does not depend on the
 * parallel plan, and so neither does the update.
 */
export function splitIntoMicroBatches<S extends TrainingSample>(samples: readonly S[], tokens: number): S[][] {
  const count = Math.min(samples.length, Math.ceil(sumOf(samples, inputLengthOf) / tokens));
  const bins = range(count).map(() => ({ rows: 0, samples: [] as S[] }));
  for (const sample of [...samples].sort((a, b) => inputLengthOf(b) - inputLengthOf(a))) {
    const bin = minBy(bins, ({ rows }) => rows) ?? at(bins, 0);
    bin.rows += inputLengthOf(sample);
    bin.samples.push(sample);
  }
  return bins.map((bin) => bin.samples);
}
