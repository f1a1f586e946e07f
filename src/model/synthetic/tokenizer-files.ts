import { at } from "../../support/collections.js";
import { byteCharacters } from "../tokenizer/detokenizer.js";

const specialTokens = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"];

export const endTokenId = 2;
/** The special tokens and the 256 bytes come first; every id from here on is a syllable or a made-up word. */
export const firstWordId = specialTokens.length + 256;

const chatTemplate = `{%- for message in messages %}
    {{- '<|im_start|>' + message.role + '\\n' + (message.content or '') + '<|im_end|>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}
`;

/** The files of a byte-level BPE tokenizer, which can encode any text, by file name. */
export function tokenizerFiles(vocabSize: number, contextLength: number): Record<string, string> {
  const merges = syllableMerges(Math.max(0, vocabSize - firstWordId));
  const pieces = [...specialTokens, ...byteCharacters, ...merges.map((pair) => pair.join(""))];
  const byteLevel = { type: "ByteLevel", add_prefix_space: false, trim_offsets: false, use_regex: true };
  const flags = { single_word: false, lstrip: false, rstrip: false, normalized: false, special: true };
  const definition = {
    version: "1.0",
    added_tokens: specialTokens.map((content, id) => ({ id, content, ...flags })),
    normalizer: null,
    pre_tokenizer: byteLevel,
    post_processor: null,
    decoder: byteLevel,
    model: { type: "BPE", vocab: Object.fromEntries(pieces.map((piece, id) => [piece, id])), merges },
  };
  const config = {
    tokenizer_class: "PreTrainedTokenizerFast",
    eos_token: specialTokens[endTokenId],
    pad_token: specialTokens[0],
    model_max_length: contextLength,
  };
  return {
    "tokenizer.json": `${JSON.stringify(definition)}\n`,
    "tokenizer_config.json": `${JSON.stringify(config, null, 2)}\n`,
    "chat_template.jinja": chatTemplate,
  };
}

/** The merges that make syllables, then words of one syllable, of two, and so on. A word starts with its space. */
function syllableMerges(count: number): [string, string][] {
  const merges = [..."tnsrldmkpbgvfhzw"].flatMap((consonant) =>
    [..."aeiou"].map((vowel): [string, string] => [consonant, vowel]),
  );
  const syllables = merges.map((pair) => pair.join(""));
  const stems = [at(byteCharacters, 0x20)];
  for (const stem of stems) {
    if (merges.length >= count) break;
    for (const syllable of syllables) {
      merges.push([stem, syllable]);
      stems.push(stem + syllable);
    }
  }
  return merges.slice(0, count);
}
