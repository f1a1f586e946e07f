import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { byteCharacters } from "../../src/model/tokenizer/detokenizer.js";

export const ab = 256;
export const eos = 257;
export const contextLength = 16_384;
export const bytesOf = (text: string) => [...Buffer.from(text)];
export const textOf = (ids: number[]) => Buffer.from(ids).toString();

/** A model folder with no weights. A token's id is its byte, and there are two more: `ab` and the end. */
export function writeByteModel(folder: string) {
  const byteLevel = { type: "ByteLevel", add_prefix_space: false, trim_offsets: false, use_regex: true };
  const vocab = Object.fromEntries([...byteCharacters, "ab"].map((piece, id) => [piece, id]));
  const files = {
    "config.json": { vocab_size: 258, max_position_embeddings: contextLength, eos_token_id: eos },
    "generation_config.json": { temperature: 0.6, top_k: 20 },
    "tokenizer.json": {
      model: { type: "BPE", vocab, merges: [["a", "b"]] },
      added_tokens: [{ id: eos, content: "<end>", special: true }],
      normalizer: null,
      pre_tokenizer: byteLevel,
      post_processor: null,
      decoder: byteLevel,
    },
    "tokenizer_config.json": {
      chat_template:
        "{% for m in messages %}{% if m.role == 'alien' %}{{ raise_exception('no such role') }}{% endif %}" +
        "[{{ m.role }}]{{ m.content }}{% endfor %}{% if think %}[think]{% endif %}[reply]",
    },
  };
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), JSON.stringify(content));
}
