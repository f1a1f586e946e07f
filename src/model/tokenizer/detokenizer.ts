import { z } from "zod";
import { range } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
/** What a token adds to a text. */
export interface DecodedToken {
  bytes: Uint8Array;
  /** The bytes as text, with U+FFFD for part of a character. */
  text: string;
  /** Whether the bytes are whole characters, as most tokens' are. */
  whole: boolean;
}

/** Turns one sample's tokens into text as they come, at a constant cost for each. */
export class Detokenizer {
  /** This is set only while the text may be in the middle of a character. */
  private utf8: InstanceType<typeof TextDecoder> | undefined;

  constructor(
    private readonly decodeToken: (id: number) => DecodedToken,
    private stripsLeadingSpace: boolean,
  ) {}

  /** The text that this token completes, which is empty in the middle of a character. */
  push(id: number): string {
    const text = this.decode(this.decodeToken(id));
    if (!this.stripsLeadingSpace || text === "") return text;
    this.stripsLeadingSpace = false;
    return text.startsWith(" ") ? text.slice(1) : text;
  }

  /** Ends the text: U+FFFD if it stops in the middle of a character, and otherwise nothing. */
  flush(): string {
    const rest = this.utf8?.decode() ?? "";
    this.utf8 = undefined;
    return rest;
  }

  private decode({ bytes, text, whole }: DecodedToken): string {
    if (whole) return this.utf8 && text !== "" ? this.flush() + text : text;
    this.utf8 ??= new TextDecoder("utf-8", { ignoreBOM: true });
    return this.utf8.decode(bytes, { stream: true });
  }
}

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
export interface PieceDecoder {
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
export function pieceDecoderOf(decoder: Decoder | null | undefined, source: string): PieceDecoder {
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
