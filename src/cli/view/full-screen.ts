const [home, eraseLine, eraseBelow] = ["\x1b[H", "\x1b[K", "\x1b[J"];
const [stopWrapping, wrap] = ["\x1b[?7l", "\x1b[?7h"];

/** Draws over the last frame, so nothing flickers or scrolls. The last frame stays when the command ends. */
export class FullScreen {
  private text = "";

  constructor(private readonly stream: NodeJS.WriteStream) {
    // What the terminal showed moves up into its history.
    stream.write("\n".repeat(stream.rows));
    stream.on("resize", () => this.show(this.text));
  }

  show(text: string): void {
    this.text = text;
    const [columns, room] = [this.stream.columns || 80, (this.stream.rows || 24) - 1];
    const lines = text.split("\n");
    const fitting =
      lines.length > room ? [...lines.slice(0, room - 1), `… ${lines.length - room + 1} more lines`] : lines;
    const cut = fitting.map((line) => (line.length < columns ? line : `${line.slice(0, columns - 2)}…`));
    // Wide characters could still overrun a line.
    this.stream.write(
      `${stopWrapping}${home}${cut.map((line) => `${line}${eraseLine}\n`).join("")}${eraseBelow}${wrap}`,
    );
  }
}
