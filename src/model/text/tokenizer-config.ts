import { z } from "zod";
import { readOptionalModelJson } from "../folder.js";

export const addedTokenSchema = z.looseObject({ content: z.string(), special: z.boolean().optional() });

const schema = z.looseObject({
  added_tokens_decoder: z.record(z.string().regex(/^\d{1,7}$/), addedTokenSchema).nullish(),
  model_max_length: z.number().nullish(),
  chat_template: z.union([z.string(), z.array(z.object({ name: z.string(), template: z.string() }))]).nullish(),
});

const tokenSchema = z.union([z.string(), z.object({ content: z.string() }).transform((token) => token.content)]);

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
