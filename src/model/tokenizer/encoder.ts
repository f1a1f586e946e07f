import { Tokenizer as Encoder } from "@huggingface/tokenizers";
import { z } from "zod";

export const preTokenizerSchema = z.looseObject({
  type: z.string(),
  pattern: z.object({ String: z.string().optional(), Regex: z.string().optional() }).optional(),
  replacement: z.string().optional(),
  get pretokenizers() {
    return z.array(preTokenizerSchema).optional();
  },
});

type Step = z.infer<typeof preTokenizerSchema>;

/** The pattern that a ByteLevel step splits by. */
const gpt2Words = String.raw`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+`;
const prefixSpace = { type: "Replace", pattern: { Regex: String.raw`(?=[\s\S]) ?([\s\S]*)` }, content: " $1" };
const punctuation = String.raw`[\p{P}\x21-\x2F\x3A-\x40\x5B-\x60\x7B-\x7E]`;

/** Sets up Hugging Face's tokenizer from the content of a tokenizer.json. It is used only to encode. */
export function createEncoder(definition: { pre_tokenizer?: Step | null }): Encoder {
  const steps = definition.pre_tokenizer ? restate(definition.pre_tokenizer) : [];
  const pipeline = { pre_tokenizer: { type: "Sequence", pretokenizers: steps }, decoder: null };
  return new Encoder({ normalizer: null, post_processor: null, ...definition, ...pipeline }, {});
}

/**
 * The JavaScript library departs from the Rust one, which models are trained with: its `\s` and digits are
 * JavaScript's, Metaspace does not split, and Split knows two behaviours. It does translate a Split step's pattern
 * faithfully, so those steps are restated as patterns.
 */
function restate(step: Step): Step[] {
  switch (step.type) {
    case "Sequence":
      return (step.pretokenizers ?? []).flatMap(restate);
    case "ByteLevel":
      return [
        ...(step.add_prefix_space ? [prefixSpace] : []),
        ...(step.use_regex === false ? [] : [split(gpt2Words)]),
        { type: "ByteLevel", add_prefix_space: false, use_regex: false },
      ];
    case "Metaspace":
      return [
        step.add_prefix_space === false ? { ...step, prepend_scheme: "never" } : step,
        ...(step.split === false ? [] : [split(literal(step.replacement ?? "▁"), "MergedWithNext")]),
      ];
    case "Digits":
      return [split(String.raw`\p{N}`, step.individual_digits ? "Isolated" : "Contiguous")];
    case "Punctuation":
      return [split(punctuation, step.behavior)];
    case "Split":
      return [step.invert && step.behavior === "Removed" ? step : split(patternOf(step), step.behavior)];
    default:
      return [step];
  }
}

function split(pattern: string, behavior: unknown = "Isolated"): Step {
  const match = `(?:${pattern})`;
  const pieces: Record<string, string> = {
    Contiguous: `${match}+`,
    MergedWithNext: String.raw`${match}[\s\S]*?(?=${match}|\z)`,
    MergedWithPrevious: String.raw`[\s\S]*?(?:${match}|\z)`,
  };
  return { type: "Split", pattern: { Regex: pieces[String(behavior)] ?? pattern }, behavior, invert: false };
}

function patternOf({ pattern }: Step): string {
  return pattern?.Regex ?? literal(pattern?.String ?? "");
}

function literal(text: string): string {
  return text.replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
}
