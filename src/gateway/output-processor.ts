import type { Detokenizer } from "../model/tokenizer/detokenizer.js";
import type { FinishReason } from "../protocol/generation.js";
import type { RequestParams } from "./endpoints/protocol.js";
import type { OutputChunk } from "./router/sequence-group.js";

/** New output of a choice. Tokens are never held back, so the text may lag behind them. */
export interface ChoiceDelta {
  text: string;
  tokenIds: number[];
  logprobs: number[];
  topLogprobs: NonNullable<OutputChunk["topLogprobs"]>;
  /** Where each token starts in the generated text. */
  textOffsets: number[];
  weightVersion?: string;
  /** The prompt tokens that came from a prefix cache. It comes with the first token, if the engine reports it. */
  cachedTokens?: number;
  /** Set on a whole choice. It lists each version, with the offset of its first token. */
  weightVersions?: { offset: number; version: string }[];
  finishReason?: FinishReason | "abort";
  /** The stop string, or the id from `stop_token_ids`, that ended the choice. */
  stopReason?: string | number;
}

export function emptyDelta(): ChoiceDelta {
  return { text: "", tokenIds: [], logprobs: [], topLogprobs: [], textOffsets: [] };
}

/** Adds a delta to the output of a choice so far. */
export function appendDelta(
  whole: ChoiceDelta,
  { text, tokenIds, logprobs, topLogprobs, textOffsets, ...latest }: ChoiceDelta,
): void {
  const { weightVersion: version } = latest;
  if (version !== undefined && version !== whole.weightVersion && tokenIds.length > 0) {
    whole.weightVersions = [...(whole.weightVersions ?? []), { offset: whole.tokenIds.length, version }];
  }
  whole.text += text;
  for (const id of tokenIds) whole.tokenIds.push(id);
  for (const logprob of logprobs) whole.logprobs.push(logprob);
  for (const top of topLogprobs) whole.topLogprobs.push(top);
  for (const offset of textOffsets) whole.textOffsets.push(offset);
  Object.assign(whole, latest, { weightVersion: whole.weightVersions?.at(-1)?.version });
}

/** The weight versions of a choice, if the weights changed while it was generated. */
export function severalVersions({ weightVersions }: ChoiceDelta): ChoiceDelta["weightVersions"] {
  return weightVersions && weightVersions.length > 1 ? weightVersions : undefined;
}

/** Detokenises one sample, and ends it at the token that completes a stop string. */
export class OutputProcessor {
  private readonly stops: StopStrings | undefined;
  private characters = 0;

  constructor(
    private readonly detokenizer: Detokenizer,
    private readonly parameters: RequestParams,
    private readonly stopTokenIds: number[],
  ) {
    const { stop, include_stop_str_in_output: includesStop } = parameters;
    this.stops = stop.length > 0 ? new StopStrings(stop, includesStop) : undefined;
  }

  process(chunk: OutputChunk): ChoiceDelta {
    const { weightVersion, finishReason, cachedTokens } = chunk;
    const textOffsets: number[] = [];
    let text = "";
    let stopReason: ChoiceDelta["stopReason"];
    for (const id of chunk.tokenIds) {
      textOffsets.push(this.characters);
      const next = this.textOf(id, chunk.offset + textOffsets.length);
      text += next.text;
      stopReason = next.stop ?? (this.parameters.stop_token_ids.includes(id) ? id : undefined);
      if (stopReason !== undefined) break;
    }
    const endsAtString = typeof stopReason === "string";
    const { length } = textOffsets;
    const reason = stopReason === undefined ? finishReason : "stop";
    return {
      text: reason && !endsAtString ? text + this.rest() : text,
      tokenIds: chunk.tokenIds.slice(0, length),
      logprobs: chunk.logprobs.slice(0, length),
      topLogprobs: chunk.topLogprobs?.slice(0, length) ?? [],
      textOffsets,
      weightVersion,
      cachedTokens,
      finishReason: reason,
      stopReason,
    };
  }

  abort(): ChoiceDelta {
    return { ...emptyDelta(), text: this.rest(), finishReason: "abort" };
  }

  /** `count` is the sample's length with this token. */
  private textOf(id: number, count: number): { text: string; stop?: string } {
    const silent = !this.parameters.include_stop_str_in_output && this.stopTokenIds.includes(id);
    const text = silent ? "" : this.detokenizer.push(id);
    this.characters += text.length;
    return this.stops && count > this.parameters.min_tokens ? this.stops.push(text) : { text };
  }

  private rest(): string {
    return (this.stops?.flush() ?? "") + this.detokenizer.flush();
  }
}

/** Finds stop strings in text that comes in chunks, holding back what may turn out to be the start of one. */
export class StopStrings {
  private held = "";

  constructor(
    private readonly stops: string[],
    private readonly includesStop: boolean,
  ) {}

  /** The text that may go out now, and the stop string that ends it, if one has come. */
  push(chunk: string): { text: string; stop?: string } {
    const text = this.held + chunk;
    let first: { start: number; end: number; stop: string } | undefined;
    for (const stop of this.stops) {
      const start = text.indexOf(stop);
      const end = start + stop.length;
      // The one that is complete first wins, so the result does not depend on where tokens end.
      const wins = !first || end < first.end || (end === first.end && start < first.start);
      if (start >= 0 && wins) first = { start, end, stop };
    }
    if (first) {
      this.held = "";
      return { text: text.slice(0, this.includesStop ? first.end : first.start), stop: first.stop };
    }
    let safe = 0;
    while (safe < text.length && !this.stops.some((stop) => stop.startsWith(text.slice(safe)))) safe++;
    this.held = text.slice(safe);
    return { text: text.slice(0, safe) };
  }

  /** What was held back, once the text has ended. */
  flush(): string {
    const { held } = this;
    this.held = "";
    return held;
  }
}
