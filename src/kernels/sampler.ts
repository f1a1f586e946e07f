import type { SamplingParams } from "../protocol/generation.js";
import type { Kernels } from "./kernels.js";
import { noiseKey } from "./noise.js";

/** The sample that a token is drawn for. */
export interface SampleHistory {
  index: number;
  /** The lengths of the prompt and the output together. */
  position: number;
  outputLength: number;
  /** Required when `needsTokens` says so. */
  tokens?: { prompt: readonly number[]; output: readonly number[] };
}

/** Whether a penalty is set, so that the sampler must see the tokens so far. */
export function needsTokens(sampling: SamplingParams): boolean {
  return sampling.repetitionPenalty !== 1 || sampling.presencePenalty !== 0 || sampling.frequencyPenalty !== 0;
}

export interface SampledToken {
  tokenId: number;
  logprob: number;
  /** Likeliest first. A token that cannot be drawn is left out, so there may be fewer than were asked for. */
  topLogprobs: [tokenId: number, logprob: number][];
}

/** p(i) ∝ exp((logits[i] − peak) / temperature), over the logits at or above `floor`. */
interface Distribution {
  logits: Float32Array;
  peak: number;
  temperature: number;
  floor: number;
}

/** Lower temperatures are greedy, as in vLLM; their reciprocals could overflow float32. */
const minTemperature = 1e-5;
const maxFloat32 = 3.4028234663852886e38;

/**
 * Draws tokens by the Gumbel-max trick. The order is vLLM's: bias, minimum length, penalties, temperature, min-p,
 * top-k, top-p. Tokens that tie with the last one kept are kept too.
 */
export class Sampler {
  private scratch = new Float32Array(0);

  constructor(private readonly kernels: Kernels) {}

  /** Leaves `logits` unchanged, so the samples of one prompt can share them. */
  sample(logits: Float32Array, sampling: SamplingParams, history: SampleHistory): SampledToken {
    const adjusted = this.adjust(logits, sampling, history);
    const [likeliest = 0] = this.largest(adjusted, 1);
    const peak = adjusted[likeliest] ?? Number.NaN;
    if (!Number.isFinite(peak)) throw new RangeError(`no token can be drawn: the largest logit is ${peak}`);

    let tokenId = likeliest;
    let processed = untruncated(adjusted, peak);
    if (sampling.temperature >= minTemperature) {
      processed = this.truncate(adjusted, peak, sampling);
      const key = noiseKey(sampling.seed, history.index, history.position);
      tokenId = this.kernels.gumbelMax(adjusted, peak, processed.temperature, processed.floor, key);
    }
    if (sampling.logprobsMode === "processed") return this.report(tokenId, processed, sampling.topLogprobs);
    const rawPeak = adjusted === logits ? peak : this.nthLargest(logits, 1);
    return this.report(tokenId, untruncated(logits, rawPeak), sampling.topLogprobs);
  }

  private adjust(logits: Float32Array, sampling: SamplingParams, history: SampleHistory): Float32Array {
    const tooShort = history.outputLength < sampling.minTokens;
    const penalised = needsTokens(sampling);
    if (!tooShort && !penalised && sampling.logitBias.length === 0) return logits;

    if (this.scratch.length !== logits.length) this.scratch = new Float32Array(logits.length);
    const adjusted = this.scratch;
    adjusted.set(logits);
    for (const [id, bias] of sampling.logitBias) adjusted[id] = (adjusted[id] ?? 0) + bias;
    if (penalised) penalise(adjusted, sampling, history);
    if (tooShort) for (const id of sampling.stopTokenIds) adjusted[id] = -Infinity;
    return adjusted;
  }

  private truncate(
    logits: Float32Array,
    peak: number,
    { temperature, minP, topK, topP }: SamplingParams,
  ): Distribution {
    let floor = Math.fround(peak + temperature * Math.log(minP));
    if (topK > 0 && topK < logits.length) floor = Math.max(floor, this.nthLargest(logits, topK));
    if (topP < 1) floor = this.kernels.nucleus(logits, peak, temperature, floor, topP);
    return { logits, peak, temperature, floor };
  }

  private report(tokenId: number, { logits, peak, temperature, floor }: Distribution, count: number): SampledToken {
    const total = this.kernels.logSumExp(logits, peak, temperature, floor);
    if (Number.isNaN(total)) throw new RangeError("no token can be drawn: a logit is NaN");
    const logprobOf = (id: number): number => {
      const logit = logits[id] ?? -Infinity;
      return logit < floor ? -Infinity : (logit - peak) / temperature - total;
    };
    const top = Array.from(this.largest(logits, count), (id): [number, number] => [id, logprobOf(id)]);
    return { tokenId, logprob: logprobOf(tokenId), topLogprobs: top.filter(([, logprob]) => logprob > -Infinity) };
  }

  private largest(logits: Float32Array, count: number): Int32Array {
    const ids = new Int32Array(Math.min(count, logits.length));
    if (ids.length > 0) this.kernels.largest(logits, ids);
    return ids;
  }

  private nthLargest(logits: Float32Array, n: number): number {
    return logits[this.largest(logits, n).at(-1) ?? 0] ?? Number.NaN;
  }
}

function untruncated(logits: Float32Array, peak: number): Distribution {
  return { logits, peak, temperature: 1, floor: -Infinity };
}

/** The repetition penalty counts the prompt; the presence and frequency penalties count only the output. */
function penalise(logits: Float32Array, sampling: SamplingParams, { tokens }: SampleHistory): void {
  if (!tokens) throw new RangeError("penalties need the sample's tokens");
  const { repetitionPenalty, presencePenalty, frequencyPenalty } = sampling;
  const counts = new Map<number, number>();
  if (repetitionPenalty !== 1) for (const id of tokens.prompt) counts.set(id, 0);
  for (const id of tokens.output) counts.set(id, (counts.get(id) ?? 0) + 1);
  for (const [id, count] of counts) {
    const logit = logits[id] ?? 0;
    const damped = logit > 0 ? logit / repetitionPenalty : logit * repetitionPenalty;
    const penalised = damped - count * frequencyPenalty - (count > 0 ? presencePenalty : 0);
    logits[id] = Math.max(-maxFloat32, Math.min(penalised, maxFloat32));
  }
}
