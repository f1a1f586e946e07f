import { isUtf8 } from "node:buffer";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { InputError, messageOf } from "../../support/errors.js";
import { readModelJson } from "../folder.js";
import { Detokenizer, type Spelt } from "./detokenizer.js";
import { createEncoder, type Encoder, preTokenizerSchema } from "./encoder.js";
import { addedTokenSchema, type TokenizerConfig } from "./tokenizer-config.js";
import { decoderSchema, type Spelling, spellingOf } from "./vocabulary.js";

const definitionSchema = z.looseObject({
  model: z.looseObject({}),
  decoder: decoderSchema.nullish(),
  pre_tokenizer: preTokenizerSchema.nullish(),
  added_tokens: z
    .array(
      addedTokenSchema.extend({
        id: z
          .int()
          .min(0)
          .max(2 ** 24),
      }),
    )
    .default([]),
});

export interface DecodeOptions {
  /** True unless given. */
  skipSpecialTokens?: boolean;
  /** The tokens that came before. Text that continues them keeps its leading space. */
  promptTokenIds?: readonly number[];
}

const nothing: Spelt = { bytes: new Uint8Array(0), text: "", whole: true };
const lossyUtf8 = new TextDecoder("utf-8", { ignoreBOM: true });

export class Tokenizer {
  private readonly encoder: Encoder;
  private readonly spelling: Spelling;
  private readonly specialIds: Set<number>;
  private readonly known = new Map<number, Spelt>();

  static async load(folder: string, config: TokenizerConfig): Promise<Tokenizer> {
    const path = join(folder, "tokenizer.json");
    if (!existsSync(path)) {
      throw new InputError(`${path} does not exist; Transformers writes it with the tokenizer's save_pretrained`);
    }
    const definition = await readModelJson(folder, "tokenizer.json", definitionSchema);
    // Some fine-tuned models list their new tokens only in tokenizer_config.json.
    const listed = new Set(definition.added_tokens.map((token) => token.id));
    const added = [...definition.added_tokens, ...config.addedTokens.filter((token) => !listed.has(token.id))];
    return new Tokenizer({ ...definition, added_tokens: added }, path);
  }

  private constructor(definition: z.infer<typeof definitionSchema>, source: string) {
    this.spelling = spellingOf(definition.decoder, source);
    this.specialIds = new Set(definition.added_tokens.filter((token) => token.special).map((token) => token.id));
    try {
      this.encoder = createEncoder(definition);
    } catch (error) {
      throw new InputError(`${source} cannot be loaded: ${messageOf(error)}`);
    }
  }

  /** One more than the highest token id. */
  get size(): number {
    return this.encoder.size;
  }

  /** `addSpecialTokens` adds what the model expects around plain text, such as BOS. A chat template writes its own. */
  encode(text: string, { addSpecialTokens = true }: { addSpecialTokens?: boolean } = {}): number[] {
    return this.encoder.encode(text, addSpecialTokens);
  }

  decode(ids: readonly number[], options: DecodeOptions = {}): string {
    const stream = this.detokenizer(options);
    return ids.map((id) => stream.push(id)).join("") + stream.flush();
  }

  /** The pieces that it returns add up to what `decode` gives. */
  detokenizer({ skipSpecialTokens = true, promptTokenIds = [] }: DecodeOptions = {}): Detokenizer {
    const spell = (id: number): Spelt => (skipSpecialTokens && this.specialIds.has(id) ? nothing : this.spell(id));
    const startsText = !promptTokenIds.some((id) => spell(id).bytes.length > 0);
    return new Detokenizer(spell, this.spelling.stripsLeadingSpace && startsText);
  }

  /** The id of a piece of the vocabulary, such as `<|im_end|>`. */
  idOf(piece: string): number | undefined {
    return this.encoder.idOf(piece);
  }

  /** What a token adds to a text, which may be part of a character. An id beyond the vocabulary adds nothing. */
  tokenBytes(id: number): Uint8Array {
    return this.spell(id).bytes;
  }

  /** `tokenBytes` as text, with U+FFFD for part of a character. */
  tokenText(id: number): string {
    return this.spell(id).text;
  }

  private spell(id: number): Spelt {
    let spelt = this.known.get(id);
    if (!spelt) {
      const piece = this.encoder.pieceOf(id);
      if (piece === undefined) return nothing;
      const bytes = this.spelling.bytesOf(piece);
      spelt = { bytes, text: lossyUtf8.decode(bytes), whole: isUtf8(bytes) };
      this.known.set(id, spelt);
    }
    return spelt;
  }
}
