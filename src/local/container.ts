import { type ChildProcess, spawn } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { constants } from "node:os";
import { createInterface } from "node:readline";
import type { V1Container } from "@kubernetes/client-node";
import type { Environment } from "../protocol/environment.js";

export interface Exit {
  exitCode: number;
  /** The termination message or, failing that, the end of the log. */
  message: string;
}

export interface RunningContainer {
  process: ChildProcess;
  exited: Promise<Exit>;
  /** Asks it to end, and kills it if it does not. */
  stop(): void;
}

const keptLines = 20;
const graceMs = 3000;

/** Runs a container's command as a child process. */
export function runContainer(
  container: V1Container,
  env: Environment,
  onLine: (line: string) => void,
): RunningContainer {
  const [command = "", ...args] = [...(container.command ?? []), ...(container.args ?? [])];
  // In a process group of its own, Ctrl-C reaches only `up`, which ends its pods in order. If `up` is killed
  // instead, the IPC channel closes, and they end on that.
  const child = spawn(command, args, { env, detached: true, stdio: ["ignore", "pipe", "pipe", "ipc"] });
  const lines: string[] = [];
  const keep = (line: string): void => {
    if (lines.push(line.slice(0, 2000)) > keptLines) lines.shift();
    onLine(line);
  };
  for (const input of [child.stdout, child.stderr]) if (input) createInterface({ input }).on("line", keep);
  child.on("error", (error) => keep(error.message));
  // An outside engine would outlive an agent that crashed.
  child.on("exit", () => killGroup(child.pid));

  let killer: NodeJS.Timeout | undefined;
  const exited = new Promise<Exit>((resolve) => {
    child.on("close", (code, signal) => {
      clearTimeout(killer);
      const message = takeFile(container.terminationMessagePath) || (signal ? `killed by ${signal}` : lastWords(lines));
      resolve({ exitCode: code ?? 128 + (signal ? constants.signals[signal] : 0), message });
    });
  });
  return {
    process: child,
    exited,
    stop(): void {
      if (child.kill("SIGTERM")) killer ??= setTimeout(() => child.kill("SIGKILL"), graceMs);
    },
  };
}

function killGroup(pid: number | undefined): void {
  try {
    if (pid !== undefined) process.kill(-pid, "SIGKILL");
  } catch {
    // The group is empty, as it should be.
  }
}

function takeFile(path: string | undefined): string {
  try {
    const text = readFileSync(path ?? "", "utf8");
    rmSync(path ?? "");
    return text;
  } catch {
    return "";
  }
}

/** The command's own `error:` line if it printed one, or else what it printed besides its JSON log. */
function lastWords(lines: string[]): string {
  const prefix = "error: ";
  const at = lines.findLastIndex((line) => line.startsWith(prefix));
  const prose = lines.slice(Math.max(at, 0)).filter((line) => !line.startsWith("{"));
  return (prose.length > 0 ? prose : lines).join("\n").slice(at < 0 ? 0 : prefix.length);
}
