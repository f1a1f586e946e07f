import { type ChildProcess, type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import { messageOf } from "../../../src/support/errors.js";

/** The kernel kills the child when this process ends, however it ends. */
export function spawnTied(command: string[], options: SpawnOptions): ChildProcess {
  return spawn("setpriv", ["--pdeathsig", "KILL", "--", ...command], options);
}

/** A PID namespace, so that the command's own children end with it. */
export const inOwnNamespace = ["unshare", "--mount", "--pid", "--fork", "--kill-child"];

export function spawnLogged(command: string[], logFile: string, options: SpawnOptions = {}): ChildProcess {
  const log = openSync(logFile, "a");
  const child = spawnTied(command, { ...options, stdio: ["ignore", log, log] });
  closeSync(log);
  return child;
}

export async function kill(child: ChildProcess): Promise<void> {
  if (child.kill("SIGKILL")) await once(child, "exit");
}

/** Runs a command to its end and returns its output. A failure's message is what it printed. */
export async function output(command: string[], options: SpawnOptions & { input?: string } = {}): Promise<string> {
  const child = spawnTied(command, { timeout: 1_800_000, ...options, stdio: "pipe" });
  child.stdin?.on("error", () => {}).end(options.input);
  const [stdout = "", stderr] = await Promise.all([
    ...[child.stdout, child.stderr].map((stream) => (stream ? text(stream) : "")),
    once(child, "exit").then(() => ""),
  ]);
  if (child.exitCode !== 0) throw new Error(`${command.join(" ")} failed:\n${stderr}${stdout.slice(-2000)}`);
  return stdout;
}

/** Repeats `check` until it gives something, for code that also runs outside vitest. */
export async function until<T>(awaited: string, check: () => Promise<T | false | undefined>, ms = 300_000): Promise<T> {
  let cause = "";
  for (const deadline = Date.now() + ms; Date.now() < deadline; await delay(200)) {
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      cause = `: ${messageOf(error)}`;
    }
  }
  throw new Error(`gave up on ${awaited}${cause}`);
}
