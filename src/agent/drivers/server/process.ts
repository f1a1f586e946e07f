import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { stripVTControlCharacters } from "node:util";
import { withDeadline } from "../../../support/async.js";
import { InputError } from "../../../support/errors.js";
import { type CommandLine, secretRedactor } from "./command-line.js";

/**
 * Runs the engine beside a watcher that kills the whole process group when standard input closes. So no worker
 * keeps a GPU after its parent, or after an agent that was killed outright.
 */
const supervisorScript =
  'exec 3<&0; (trap "" TERM; read _ <&3; kill -s KILL 0) >/dev/null 2>&1 & exec "$@" </dev/null 3<&-';

const graceMs = 10_000;
const releaseMs = 30_000;
const keptLines = 8;
const lineLength = 300;

/** argparse's exit code, and the shell's for a command that it cannot run or find. */
const usageCodes = [2, 126, 127];

/** The line that ends a Python traceback. */
const exceptionPattern = /\b[A-Z]\w*(Error|Exception): /;

/** An engine's process tree, and the end of its log. */
export class EngineProcess {
  /** Aborts when the main process has ended, with an error that quotes the log. */
  readonly ended: AbortSignal;
  private readonly child: ChildProcessWithoutNullStreams;
  private readonly closed: Promise<void>;
  private readonly lines: string[] = [];
  private firstException: string | undefined;

  constructor(
    private readonly title: string,
    { argv, env }: CommandLine,
    onLine: (line: string) => void,
  ) {
    const ending = new AbortController();
    this.ended = ending.signal;
    this.child = spawn("/bin/sh", ["-c", supervisorScript, "sh", ...argv], { env, detached: true });
    this.child.stdin.on("error", () => undefined);
    const conceal = secretRedactor(env);
    for (const input of [this.child.stdout, this.child.stderr]) {
      createInterface({ input }).on("line", (line) =>
        this.keep(conceal(stripVTControlCharacters(line).trimEnd()), onLine),
      );
    }
    // Every process of the tree holds the pipes, so they close when the last one has let go of its devices.
    this.closed = new Promise((resolve) => this.child.on("close", () => resolve()));
    this.child.on("error", (error) => ending.abort(new Error(`${title} could not be started: ${error.message}`)));
    this.child.on("exit", async (code, signal) => {
      this.child.stdin.destroy();
      await withDeadline(this.closed, graceMs, "the end of the log").catch(() => undefined);
      const message = this.explain(signal ? `was killed by ${signal}` : `exited with code ${code}`);
      ending.abort(usageCodes.includes(code ?? 0) ? new InputError(message) : new Error(message));
    });
  }

  /** Builds an error message from the end of the log. That is often about clean-up, so the first exception is added. */
  explain(what: string): string {
    const cause = this.firstException && !this.lines.includes(this.firstException) ? [this.firstException, "…"] : [];
    const lines = [...cause, ...this.lines];
    return lines.length > 0 ? `${this.title} ${what}. Its log ends:\n${lines.join("\n")}` : `${this.title} ${what}`;
  }

  /** Forgets the first exception, since the engine has survived it. */
  markHealthy(): void {
    this.firstException = undefined;
  }

  /** SIGTERM lets the engine remove its shared memory. */
  async stop(): Promise<void> {
    this.child.kill("SIGTERM");
    await withDeadline(this.closed, graceMs, "a clean exit").catch(() => this.child.stdin.destroy());
    await withDeadline(this.closed, releaseMs, `the processes of ${this.title}, which do not end`);
  }

  private keep(line: string, onLine: (line: string) => void): void {
    if (line === "") return;
    onLine(line);
    const kept = line.slice(0, lineLength);
    if (exceptionPattern.test(line) && !line.includes("WARNING")) this.firstException ??= kept;
    if (this.lines.push(kept) > keptLines) this.lines.shift();
  }
}
