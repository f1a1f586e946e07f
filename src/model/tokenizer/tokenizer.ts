import { isUtf8 } from "node:buffer";
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Tokenizer as Encoder } from "@huggingface/tokenizers";
import { z } from "zod";
import { InputError, messageOf } from "../../support/errors.js";
import { readModelJson, readOptionalModelJson } from "../loader/folder.js";
import { type DecodedToken, Detokenizer, decoderSchema, type PieceDecoder, pieceDecoderOf } from "./detokenizer.js";
import { createEncoder, preTokenizerSchema } from "./encoder.js";

const addedTokenSchema = z.looseObject({ content: z.string(), special: z.boolean().optional() });

const schema = z.looseObject({
  added_tokens_decoder: z.record(z.string().regex(/^\d{1,7}$/), addedTokenSchema).nullish(),
  model_max_length: z.number().nullish(),
  chat_template: z.union([z.string(), z.array(z.object({ name: z.string(), template: z.string() }))]).nullish(),
});

const tokenSchema = z.union([z.string(), z.object({ content: z.string() }).transform((token) => token.content)]);

/** What tokenizer_config.json and the older special_tokens_map.json say. */
export interface TokenizerConfig {
  /** `bos_token`, `eos_token` and the like, which a chat template may use as variables. */
  namedTokens: Record<string, string>;
  addedTokens: (z.infer<typeof addedTokenSchema> & { id: number })[];
  templates: Map<string, string>;
  maxLength: number | undefined;
}

export async function loadTokenizerConfig(folder: string): Promise<TokenizerConfig> {
  const config = await readOptionalModelJson(folder, "tokenizer_config.json", schema);
  const older = await readOptionalModelJson(folder, "special_tokens_map.json", z.looseObject({}));
  const namedTokens: Record<string, string> = {};
  for (const [name, value] of [...Object.entries(older), ...Object.entries(config)]) {
    const token = name.endsWith("_token") ? tokenSchema.safeParse(value).data : undefined;
    if (token !== undefined) namedTokens[name] = token;
  }
  const { chat_template: given, model_max_length: maxLength } = config;
  const templates = typeof given === "string" ? [{ name: "default", template: given }] : (given ?? []);
  return {
    namedTokens,
    addedTokens: Object.entries(config.added_tokens_decoder ?? {}).map(([id, token]) => ({ ...token, id: Number(id) })),
    templates: new Map(templates.map(({ name, template }) => [name, template])),
    // Transformers writes 1e30 for "no limit".
    maxLength: maxLength && Number.isSafeInteger(maxLength) ? maxLength : undefined,
  };
}

const maxTokenId = 2 ** 24;

const definitionSchema = z.looseObject({
  model: z.looseObject({}),
  decoder: decoderSchema.nullish(),
  pre_tokenizer: preTokenizerSchema.nullish(),
  added_tokens: z.array(addedTokenSchema.extend({ id: z.int().min(0).max(maxTokenId) })).default([]),
});

export interface DecodeOptions {
  /** True unless given. */
  skipSpecialTokens?: boolean;
  /** The tokens that came before. Text that continues them keeps its leading space. */
  promptTokenIds?: readonly number[];
}

const nothing: DecodedToken = { bytes: new Uint8Array(0), text: "", whole: true };
const lossyUtf8 = new TextDecoder("utf-8", { ignoreBOM: true });

/** A model's tokenizer, as its tokenizer.json defines it. */
export class Tokenizer {
  private readonly encoder: Encoder;
  private readonly pieceDecoder: PieceDecoder;
  private readonly specialIds: Set<number>;
  private readonly known = new Map<number, DecodedToken>();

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
    this.pieceDecoder = pieceDecoderOf(definition.decoder, source);
    this.specialIds = new Set(definition.added_tokens.filter((token) => token.special).map((token) => token.id));
    try {
      this.encoder = createEncoder(definition);
    } catch (error) {
      throw new InputError(`${source} cannot be loaded: ${messageOf(error)}`);
    }
  }

  /** One more than the highest token id. */
  get size(): number {
    return this.encoder.model?.vocab.length ?? 0;
  }

  /** `addSpecialTokens` adds what the model expects around plain text, such as BOS. A chat template writes its own. */
  encode(text: string, { addSpecialTokens = true }: { addSpecialTokens?: boolean } = {}): number[] {
    // JSON can carry half of a surrogate pair, which is no character.
    const wellFormed = text.replace(/\p{Surrogate}/gu, "\uFFFD");
    return this.encoder.encode(wellFormed, { add_special_tokens: addSpecialTokens }).ids;
  }

  decode(ids: readonly number[], options: DecodeOptions = {}): string {
    const stream = this.detokenizer(options);
    return ids.map((id) => stream.push(id)).join("") + stream.flush();
  }

  /** An incremental decoder, whose pieces of text add up to what `decode` gives. */
  detokenizer({ skipSpecialTokens = true, promptTokenIds = [] }: DecodeOptions = {}): Detokenizer {
    const decodeToken = (id: number): DecodedToken =>
      skipSpecialTokens && this.specialIds.has(id) ? nothing : this.decodeToken(id);
    const startsText = !promptTokenIds.some((id) => decodeToken(id).bytes.length > 0);
    return new Detokenizer(decodeToken, this.pieceDecoder.stripsLeadingSpace && startsText);
  }

  /** The id of a piece of the vocabulary, such as `<|im_end|>`. */
  idOf(piece: string): number | undefined {
    return this.encoder.token_to_id(piece);
  }

  /** What a token adds to a text, which may be part of a character. An id beyond the vocabulary adds nothing. */
  tokenBytes(id: number): Uint8Array {
    return this.decodeToken(id).bytes;
  }

  /** `tokenBytes` as text, with U+FFFD for part of a character. */
  tokenText(id: number): string {
    return this.decodeToken(id).text;
  }

  private decodeToken(id: number): DecodedToken {
    let token = this.known.get(id);
    if (!token) {
      const piece = this.encoder.id_to_token(id);
      if (piece === undefined) return nothing;
      const bytes = this.pieceDecoder.bytesOf(piece);
      token = { bytes, text: lossyUtf8.decode(bytes), whole: isUtf8(bytes) };
      this.known.set(id, token);
    }
    return token;
  }
}
