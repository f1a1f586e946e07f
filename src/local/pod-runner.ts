import type { ChildProcess } from "node:child_process";
import type { V1Container } from "@kubernetes/client-node";
import { type ContainerStatus, keyText, type Pod, type PodStatus } from "../kube/objects.js";
import { type Environment, variables } from "../protocol/environment.js";
import { sleep, systemClock } from "../support/clock.js";
import { at } from "../support/collections.js";
import { runContainer } from "./container.js";
import type { MemoryCluster } from "./memory-cluster.js";

const probeMs = 100;
/** A process that lasted this long restarts at once. */
const steadyMs = 60_000;

export interface PodRunnerOptions {
  /** Called at every start and restart. */
  onProcess?(pod: Pod, process: ChildProcess): void;
  longestBackoffMs?: number;
}

/** Local mode's kubelet: runs each pod's first container as a child process, restarts it, and reports on it. */
export class PodRunner {
  /** By name, so that a pod starts only when its predecessor has ended. */
  private readonly runs = new Map<string, { stop: AbortController; done: Promise<void> }>();
  private readonly unwatch: () => void;

  constructor(
    private readonly cluster: MemoryCluster,
    private readonly onLine: (pod: Pod, line: string) => void,
    private readonly options: PodRunnerOptions = {},
  ) {
    this.unwatch = cluster.watch("Pod", (current, previous) => {
      if (current && !previous) this.start(current);
      if (previous && !current) this.runs.get(keyText(previous.metadata))?.stop.abort();
    });
  }

  async close(): Promise<void> {
    this.unwatch();
    for (const { stop } of this.runs.values()) stop.abort();
    await Promise.all([...this.runs.values()].map(({ done }) => done));
  }

  private start(pod: Pod): void {
    const key = keyText(pod.metadata);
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

  /** The shell's environment, so that an outside engine finds its PATH, under the pod's own. */
  private environment({ metadata }: Pod, container: V1Container): Environment {
    const env = { ...process.env };
    for (const name of Object.values(variables)) delete env[name];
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
