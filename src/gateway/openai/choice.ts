import type { Detokenizer } from "../../model/text/detokenizer.js";
import type { FinishReason } from "../../protocol/generation.js";
import type { Piece } from "../dispatch/sample.js";
import type { Parameters } from "./parameters.js";
import { StopStrings } from "./stop-strings.js";

/** New output of a choice. Tokens are never held back, so the text may lag behind them. */
export interface Delta {
  text: string;
  tokenIds: number[];
  logprobs: number[];
  topLogprobs: NonNullable<Piece["topLogprobs"]>;
  /** Where each token starts in the generated text. */
  textOffsets: number[];
  weightVersion?: string;
  /** With the first token, if the engine tells: the prompt tokens that came from a prefix cache. */
  cachedTokens?: number;
  /** Of a whole choice: each version, with the offset of its first token. */
  weightVersions?: { offset: number; version: string }[];
  finishReason?: FinishReason | "abort";
  /** The stop string, or the id from `stop_token_ids`, that ended the choice. */
  stopReason?: string | number;
}

export function emptyDelta(): Delta {
  return { text: "", tokenIds: [], logprobs: [], topLogprobs: [], textOffsets: [] };
}

export function extend(whole: Delta, { text, tokenIds, logprobs, topLogprobs, textOffsets, ...latest }: Delta): void {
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

export function severalVersions({ weightVersions }: Delta): Delta["weightVersions"] {
  return weightVersions && weightVersions.length > 1 ? weightVersions : undefined;
}

/** Turns one sample's tokens into text, and ends it at the token that completes a stop string. */
export class ChoiceText {
  private readonly stops: StopStrings | undefined;
  private characters = 0;

  constructor(
    private readonly detokenizer: Detokenizer,
    private readonly parameters: Parameters,
    private readonly stopTokenIds: number[],
  ) {
    const { stop, include_stop_str_in_output: includesStop } = parameters;
    this.stops = stop.length > 0 ? new StopStrings(stop, includesStop) : undefined;
  }

  read(piece: Piece): Delta {
    const { weightVersion, finishReason, cachedTokens } = piece;
    const textOffsets: number[] = [];
    let text = "";
    let stopReason: Delta["stopReason"];
    for (const id of piece.tokenIds) {
      textOffsets.push(this.characters);
      const next = this.textOf(id, piece.offset + textOffsets.length);
      text += next.text;
      stopReason = next.stop ?? (this.parameters.stop_token_ids.includes(id) ? id : undefined);
      if (stopReason !== undefined) break;
    }
    const endsAtString = typeof stopReason === "string";
    const { length } = textOffsets;
    const reason = stopReason === undefined ? finishReason : "stop";
    return {
      text: reason && !endsAtString ? text + this.rest() : text,
      tokenIds: piece.tokenIds.slice(0, length),
      logprobs: piece.logprobs.slice(0, length),
      topLogprobs: piece.topLogprobs?.slice(0, length) ?? [],
      textOffsets,
      weightVersion,
      cachedTokens,
      finishReason: reason,
      stopReason,
    };
  }

  abort(): Delta {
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
