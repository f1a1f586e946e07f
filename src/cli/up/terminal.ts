import { MultiBar, Presets, type SingleBar } from "cli-progress";

/** Where there is no bar to redraw, progress is a line this often. */
const lineIntervalMs = 5000;

/** Prints lines and progress. On a TTY, progress is a bar below the lines; elsewhere it is a line now and then. */
export class Terminal {
  private multiBar: MultiBar | undefined;
  private readonly bars = new Map<string, SingleBar>();
  private readonly printedAtMs = new Map<string, number>();

  constructor(private readonly stream: NodeJS.WriteStream) {
    // A reader that has left, as `head` does, is no reason to stop serving.
    stream.on("error", () => undefined);
  }

  print(line: string): void {
    if (this.multiBar) this.multiBar.log(`${line}\n`);
    else this.stream.write(`${line}\n`);
  }

  progress(name: string, fraction: number, text: string): void {
    if (this.stream.isTTY) {
      const format = "{name} {bar} {percentage}%  {text}";
      const options = {
        stream: this.stream,
        format,
        barsize: 24,
        clearOnComplete: true,
        linewrap: null,
        forceRedraw: true,
      };
      this.multiBar ??= new MultiBar(options, Presets.shades_classic);
      const bar = this.bars.get(name) ?? this.multiBar.create(1, 0);
      this.bars.set(name, bar);
      bar.update(fraction, { name, text });
    } else if (Date.now() - (this.printedAtMs.get(name) ?? 0) >= lineIntervalMs) {
      this.printedAtMs.set(name, Date.now());
      this.print(`${name}: ${text}`);
    }
  }

  endProgress(name: string): void {
    const bar = this.bars.get(name);
    if (bar && this.bars.size === 1) this.close();
    else if (bar) this.multiBar?.remove(bar);
    this.bars.delete(name);
  }

  close(): void {
    // Lines are held until the next redraw.
    this.multiBar?.update();
    this.multiBar?.stop();
    this.multiBar = undefined;
  }
}
