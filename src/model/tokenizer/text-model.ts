import { join } from "node:path";
import { z } from "zod";
import { InputError } from "../../support/errors.js";
import { findFamily } from "../families.js";
import { readModelJson, readOptionalModelJson } from "../loader/folder.js";
import { ChatTemplate } from "./chat-template.js";
import { loadTokenizerConfig, Tokenizer } from "./tokenizer.js";

/** What generation_config.json recommends. A value that it does not give is absent. */
export interface SamplingDefaults {
  temperature?: number;
  topP?: number;
  /** 0 keeps every token. */
  topK?: number;
  minP?: number;
  repetitionPenalty?: number;
  maxTokens?: number;
}

/** What it takes to turn requests into tokens and tokens into text, for a model of any architecture. */
export interface TextModel {
  tokenizer: Tokenizer;
  chatTemplate: ChatTemplate | undefined;
  /** The end-of-sequence ids of generation_config.json, or else of config.json, and that of the tokenizer. */
  stopTokenIds: number[];
  /** Token ids below this are valid. It may be more than the tokenizer has. */
  vocabSize: number;
  contextLength: number;
  /** The checkpoint's own length, which vLLM or SGLang may be told to exceed or to cut short. */
  declaredLength: number;
  samplingDefaults: SamplingDefaults;
}

const tokenIds = z.union([z.int(), z.array(z.int())]).nullish();
const decoderSchema = z.looseObject({ vocab_size: z.int().positive().nullish(), eos_token_id: tokenIds });
const configSchema = decoderSchema.extend({
  text_config: decoderSchema.nullish(),
  llm_config: decoderSchema.nullish(),
});

const generationSchema = z.object({
  eos_token_id: tokenIds,
  temperature: z.number().nonnegative().nullish(),
  top_p: z.number().min(0).max(1).nullish(),
  top_k: z
    .int()
    .min(-1)
    .transform((count) => Math.max(count, 0))
    .nullish(),
  min_p: z.number().min(0).max(1).nullish(),
  repetition_penalty: z.number().positive().nullish(),
  max_new_tokens: z.int().positive().nullish(),
});

/** Reads no weight file, and does not need a family that the built-in engine supports. */
export async function loadTextModel(folder: string, fallbackLength?: number): Promise<TextModel> {
  const outer = await readModelJson(folder, "config.json", configSchema);
  const inner = { ...outer, ...(outer.text_config ?? outer.llm_config) };
  const config = { ...findFamily(inner.model_type)?.defaults, ...inner };
  const generation = await readOptionalModelJson(folder, "generation_config.json", generationSchema);
  const tokenizerConfig = await loadTokenizerConfig(folder);
  const tokenizer = await Tokenizer.load(folder, tokenizerConfig);

  const vocabSize = config.vocab_size ?? tokenizer.size;
  const contextLength = declaredContextLength(config) ?? tokenizerConfig.maxLength ?? fallbackLength;
  if (contextLength === undefined) {
    throw new InputError(`${join(folder, "config.json")} gives no context length; add max_position_embeddings`);
  }
  const { eos_token: endToken } = tokenizerConfig.namedTokens;
  const modelEnds = generation.eos_token_id ?? config.eos_token_id ?? outer.eos_token_id;
  const ends = [modelEnds ?? [], (endToken === undefined ? undefined : tokenizer.idOf(endToken)) ?? []].flat();
  return {
    tokenizer,
    chatTemplate: await ChatTemplate.load(folder, tokenizerConfig),
    stopTokenIds: [...new Set(ends)].filter((id) => id >= 0 && id < vocabSize),
    vocabSize,
    contextLength,
    declaredLength: contextLength,
    samplingDefaults: samplingDefaultsOf(generation),
  };
}

/** The keys that vLLM takes from the file. Like vLLM, this does not read `do_sample`. */
function samplingDefaultsOf(generation: z.infer<typeof generationSchema>): SamplingDefaults {
  const given = {
    temperature: generation.temperature,
    topP: generation.top_p,
    topK: generation.top_k,
    minP: generation.min_p,
    repetitionPenalty: generation.repetition_penalty,
    maxTokens: generation.max_new_tokens,
  };
  return Object.fromEntries(Object.entries(given).filter(([, value]) => typeof value === "number"));
}

/** The names that architectures give their context length. */
const lengthKeys = [
  "max_position_embeddings",
  "n_positions",
  "max_seq_len",
  "seq_length",
  "max_sequence_length",
  "max_seq_length",
  "seq_len",
];

const scalingSchema = z.object({
  rope_type: z.string().optional(),
  type: z.string().optional(),
  factor: z.number().positive(),
  original_max_position_embeddings: z.int().positive().optional(),
});

/** The longest sequence that a config.json allows, with the stretch that its rope scaling adds. */
function declaredContextLength(config: Record<string, unknown>): number | undefined {
  const length = lengthKeys.map((key) => z.int().positive().safeParse(config[key]).data).find(Boolean);
  const scaling = scalingSchema.safeParse(config.rope_scaling ?? config.rope_parameters).data;
  if (length === undefined || scaling === undefined) return length;
  const type = scaling.rope_type ?? scaling.type;
  const original = scaling.original_max_position_embeddings ?? length;
  if (type === "yarn") return Math.max(length, Math.floor(original * scaling.factor));
  // Gemma 3, like the other kinds of scaling, states the length after stretching.
  const stretches = (type === "linear" || type === "dynamic") && !String(config.model_type).startsWith("gemma3");
  return stretches ? Math.floor(length * scaling.factor) : length;
}
