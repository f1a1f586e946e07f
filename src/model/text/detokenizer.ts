/** What a token adds to a text. */
export interface Spelt {
  bytes: Uint8Array;
  /** The bytes as text, with U+FFFD for part of a character. */
  text: string;
  /** Whether the bytes are whole characters, as most tokens' are. */
  whole: boolean;
}

/** Turns one sample's tokens into text as they come, at a constant cost for each. */
export class Detokenizer {
  /** Only while the text may be in the middle of a character. */
  private utf8: InstanceType<typeof TextDecoder> | undefined;

  constructor(
    private readonly spell: (id: number) => Spelt,
    private stripsLeadingSpace: boolean,
  ) {}

  /** The text that this token completes, which is empty in the middle of a character. */
  push(id: number): string {
    const text = this.decode(this.spell(id));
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

  private decode({ bytes, text, whole }: Spelt): string {
    if (whole) return this.utf8 && text !== "" ? this.flush() + text : text;
    this.utf8 ??= new TextDecoder("utf-8", { ignoreBOM: true });
    return this.utf8.decode(bytes, { stream: true });
  }
}
