/** Turns one sample's tokens into text as they come, at a constant cost for each. */
export class Detokenizer {
  private readonly utf8 = new TextDecoder("utf-8", { ignoreBOM: true });

  constructor(
    private readonly bytesOf: (id: number) => Uint8Array,
    private stripsLeadingSpace: boolean,
  ) {}

  /** The text that this token completes, which is empty in the middle of a character. */
  push(id: number): string {
    const text = this.utf8.decode(this.bytesOf(id), { stream: true });
    if (!this.stripsLeadingSpace || text === "") return text;
    this.stripsLeadingSpace = false;
    return text.startsWith(" ") ? text.slice(1) : text;
  }

  /** Ends the text: U+FFFD if it stops in the middle of a character, and otherwise nothing. */
  flush(): string {
    return this.utf8.decode();
  }
}
