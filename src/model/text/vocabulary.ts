import { z } from "zod";
import { range } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";

export const decoderSchema = z.looseObject({
  type: z.string(),
  pattern: z.object({ String: z.string().optional() }).optional(),
  content: z.string().optional(),
  start: z.int().optional(),
  stop: z.int().optional(),
  replacement: z.string().optional(),
  prepend_scheme: z.string().optional(),
  add_prefix_space: z.boolean().optional(),
  get decoders() {
    return z.array(decoderSchema).optional();
  },
});

type Decoder = z.infer<typeof decoderSchema>;

/** How a tokenizer's pieces turn back into text. */
export interface Spelling {
  bytesOf(piece: string): Uint8Array;
  /** Encoding put a space before the text, which decoding takes away again. */
  stripsLeadingSpace: boolean;
}

/** The character that stands for each byte in a byte-level vocabulary: itself if printable, else one from U+0100 on. */
export const byteCharacters: string[] = (() => {
  let spare = 0x100;
  const printable = (byte: number): boolean => (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);
  return range(256).map((byte) => String.fromCharCode(printable(byte) ? byte : spare++));
})();

const characterBytes = new Map(byteCharacters.map((character, byte) => [character, byte]));

/**
 * Reads the `decoder` of a tokenizer.json as a rule for single pieces. The library decodes only whole lists to
 * strings, which loses the bytes of a split character and would make a stream quadratic.
 */
export function spellingOf(decoder: Decoder | null | undefined, source: string): Spelling {
  const steps = decoder ? flatten(decoder) : [];
  const unknown = steps.find((step) => !isSupported(step));
  if (unknown) throw new InputError(`${source}: this ${unknown.type} decoder is not supported`);
  const has = (type: string): boolean => steps.some((step) => step.type === type);
  const [byteLevel, byteFallback] = [has("ByteLevel"), has("ByteFallback")];
  return {
    bytesOf(piece) {
      const text = decoder ? steps.reduce(substitute, piece) : ` ${piece}`;
      if (byteFallback && /^<0x[0-9A-F]{2}>$/i.test(text)) return Uint8Array.of(Number(text.slice(1, -1)));
      const bytes = byteLevel ? [...text].map((character) => characterBytes.get(character)) : undefined;
      return bytes?.every((byte) => byte !== undefined) ? Uint8Array.from(bytes) : new TextEncoder().encode(text);
    },
    stripsLeadingSpace: !decoder || steps.some(stripsLeadingSpace),
  };
}

function flatten(decoder: Decoder): Decoder[] {
  return decoder.type === "Sequence" ? (decoder.decoders ?? []).flatMap(flatten) : [decoder];
}

function isSupported(step: Decoder): boolean {
  if (step.type === "Replace") return step.pattern?.String !== undefined;
  if (step.type === "Strip") return step.content === " " && (step.start ?? 0) <= 1 && !step.stop;
  return ["ByteLevel", "ByteFallback", "Fuse", "Metaspace"].includes(step.type);
}

function substitute(piece: string, step: Decoder): string {
  if (step.type === "Metaspace") return piece.replaceAll(step.replacement ?? "▁", " ");
  return step.type === "Replace" ? piece.split(step.pattern?.String ?? "").join(step.content ?? "") : piece;
}

function stripsLeadingSpace(step: Decoder): boolean {
  if (step.type === "Metaspace") return step.prepend_scheme !== "never" && step.add_prefix_space !== false;
  return step.type === "Strip" && step.start === 1;
}
