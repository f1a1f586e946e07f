import { type ChildProcess, spawn } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { constants } from "node:os";
import { createInterface } from "node:readline";
import type { V1Container } from "@kubernetes/client-node";
import { type Environment, envVars } from "../../protocol/environment.js";
import { sleep, systemClock } from "../../support/clock.js";
import { at } from "../../support/collections.js";
import { type ContainerStatus, keyString, type Pod, type PodStatus } from "../objects.js";
import type { MemoryCluster } from "./memory-cluster.js";

const keptLines = 20;
const graceMs = 3000;
const probeMs = 100;
/** A process that lasted this long restarts at once. */
const steadyMs = 60_000;

interface LocalKubeletOptions {
  /** Called at every start and restart. */
  onProcess?(pod: Pod, process: ChildProcess): void;
  longestBackoffMs?: number;
}

/** Local mode's kubelet: runs each pod's first container as a child process, restarts it, and reports on it. */
export class LocalKubelet {
  /** Runs are kept by pod name, so that a pod starts only when its predecessor has ended. */
  private readonly runs = new Map<string, { stop: AbortController; done: Promise<void> }>();
  private readonly unwatch: () => void;

  constructor(
    private readonly cluster: MemoryCluster,
    private readonly onLine: (pod: Pod, line: string) => void,
    private readonly options: LocalKubeletOptions = {},
  ) {
    this.unwatch = cluster.watch("Pod", (current, previous) => {
      if (current && !previous) this.start(current);
      if (previous && !current) this.runs.get(keyString(previous.metadata))?.stop.abort();
    });
  }

  async close(): Promise<void> {
    this.unwatch();
    for (const { stop } of this.runs.values()) stop.abort();
    await Promise.all([...this.runs.values()].map(({ done }) => done));
  }

  private start(pod: Pod): void {
    const key = keyString(pod.metadata);
    const stop = new AbortController();
    const done = (this.runs.get(key)?.done ?? Promise.resolve()).then(() => this.run(pod, stop.signal));
    this.runs.set(key, { stop, done });
    void done.then(() => this.runs.get(key)?.done === done && this.runs.delete(key));
  }

  private async run(pod: Pod, signal: AbortSignal): Promise<void> {
    const { onProcess, longestBackoffMs = 30_000 } = this.options;
    const container = at(pod.spec.containers, 0);
    for (let restartCount = 0, crashes = 0; !signal.aborted; restartCount++) {
      const report = (phase: PodStatus["phase"], status: Partial<ContainerStatus>, ready = false): void => {
        const latest = this.cluster.get("Pod", pod.metadata);
        if (signal.aborted || latest?.metadata.uid !== pod.metadata.uid) return;
        const conditions = [{ type: "Ready", status: ready ? "True" : "False" }];
        const containerStatuses = [{ name: container.name, restartCount, ...status }];
        void this.cluster.updateStatus<"Pod">({ ...latest, status: { phase, conditions, containerStatuses } });
      };
      const startedMs = systemClock.now();
      const child = runContainer(container, this.environment(pod, container), (line) => this.onLine(pod, line));
      onProcess?.(pod, child.process);
      const probing = new AbortController();
      signal.addEventListener("abort", child.stop);
      report("Running", { state: { running: {} } });
      untilReady(container, probing.signal).then(
        () => report("Running", { state: { running: {} } }, true),
        () => undefined,
      );
      const terminated = await child.exited;
      signal.removeEventListener("abort", child.stop);
      probing.abort();
      if (pod.spec.restartPolicy === "Never") {
        return report(terminated.exitCode === 0 ? "Succeeded" : "Failed", { state: { terminated } });
      }
      report("Running", { state: { waiting: { reason: "CrashLoopBackOff" } }, lastState: { terminated } });
      crashes = systemClock.now() - startedMs > steadyMs ? 0 : crashes + 1;
      await sleep(systemClock, Math.min(100 * 2 ** crashes, longestBackoffMs), signal).catch(() => undefined);
    }
  }

  /** The pod's variables on top of the shell's environment, which vLLM and SGLang need for their PATH. */
  private environment({ metadata }: Pod, container: V1Container): Environment {
    const env = { ...process.env };
    for (const name of Object.values(envVars)) delete env[name];
    for (const { name, value, valueFrom } of container.env ?? []) {
      const ref = valueFrom?.secretKeyRef;
      const secret = ref && this.cluster.get("Secret", { namespace: metadata.namespace, name: ref.name ?? "" });
      const encoded = ref && secret?.data?.[ref.key];
      env[name] = encoded === undefined ? value : Buffer.from(encoded, "base64").toString();
    }
    return env;
  }
}

async function untilReady({ readinessProbe }: V1Container, signal: AbortSignal): Promise<void> {
  const probe = readinessProbe?.httpGet;
  while (probe) {
    const response = await fetch(`http://127.0.0.1:${probe.port}${probe.path}`, { signal }).catch(() => undefined);
    await response?.body?.cancel();
    if (response?.ok) break;
    await sleep(systemClock, probeMs, signal);
  }
  signal.throwIfAborted();
}

interface ContainerExit {
  exitCode: number;
  /** The termination message or, failing that, the end of the log. */
  message: string;
}

interface RunningContainer {
  process: ChildProcess;
  exited: Promise<ContainerExit>;
  /** Asks it to end, and kills it if it does not. */
  stop(): void;
}

/** Runs a container's command as a child process. */
function runContainer(container: V1Container, env: Environment, onLine: (line: string) => void): RunningContainer {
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
  // A vLLM or SGLang process would otherwise outlive an agent that crashed.
  child.on("exit", () => killGroup(child.pid));

  let killer: NodeJS.Timeout | undefined;
  const exited = new Promise<ContainerExit>((resolve) => {
    child.on("close", (code, signal) => {
      clearTimeout(killer);
      const message =
        takeFile(container.terminationMessagePath) || (signal ? `killed by ${signal}` : errorFromLog(lines));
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
function errorFromLog(lines: string[]): string {
  const prefix = "error: ";
  const start = lines.findLastIndex((line) => line.startsWith(prefix));
  const prose = lines.slice(Math.max(start, 0)).filter((line) => !line.startsWith("{"));
  return (prose.length > 0 ? prose : lines).join("\n").slice(start < 0 ? 0 : prefix.length);
}
