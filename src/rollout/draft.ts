import type { Piece } from "./carry-over.js";
import type { ChoiceChunk } from "./client.js";
import type { SampleRecord } from "./output.js";

/** A sample that is still streaming. */
export class Draft {
  private readonly tokenIds: number[] = [];
  private readonly logprobs: number[] = [];
  private readonly versions: NonNullable<SampleRecord["weight_versions"]> = [];
  private text = "";

  get length(): number {
    return this.tokenIds.length;
  }

  get pieces(): Piece[] {
    return this.versions.map(({ offset, version }, index) => {
      const end = this.versions[index + 1]?.offset;
      return {
        token_ids: this.tokenIds.slice(offset, end),
        logprobs: this.logprobs.slice(offset, end),
        weight_version: version,
      };
    });
  }

  add({ text, token_ids, logprobs, weight_version: version }: ChoiceChunk): void {
    if (version !== undefined && token_ids.length > 0 && version !== this.versions.at(-1)?.version) {
      this.versions.push({ offset: this.length, version });
    }
    for (const id of token_ids) this.tokenIds.push(id);
    for (const logprob of logprobs.token_logprobs) this.logprobs.push(logprob);
    this.text += text;
  }

  finish(reason: string): Omit<SampleRecord, "prompt_index" | "sample_index" | "prompt_token_ids"> {
    return {
      token_ids: this.tokenIds,
      logprobs: this.logprobs,
      text: this.text,
      finish_reason: reason,
      weight_version: this.versions.at(-1)?.version ?? "",
      weight_versions: this.versions.length > 1 ? this.versions : undefined,
    };
  }
}
