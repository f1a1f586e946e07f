import { chmodSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import type { V1Container, V1ContainerStateTerminated, V1ContainerStatus } from "@kubernetes/client-node";
import { messageOf } from "../../../../src/support/errors.js";
import { environmentOf, expand } from "./environment.js";
import type { Host, Pod } from "./host.js";
import { verdicts } from "./probes.js";
import { type Sandbox, type SandboxSpec, startSandbox } from "./sandbox.js";
import type { Volume } from "./volumes.js";

export interface PodContext {
  host: Host;
  pod: Pod;
  folder: string;
  volumes: Map<string, Volume>;
  /** Aborts when the pod is to end. */
  stopping: AbortSignal;
  changed(): void;
}

/** One container of a pod: starts it, probes it and starts it again. */
export class Container {
  readonly status: V1ContainerStatus;
  private readonly folder: string;
  private sandbox?: Sandbox;

  constructor(
    private readonly spec: V1Container,
    private readonly context: PodContext,
  ) {
    const { name, image = "" } = spec;
    const state = { waiting: { reason: "ContainerCreating" } };
    this.status = { name, image, imageID: "", ready: false, restartCount: 0, state };
    this.folder = join(context.folder, name);
    mkdirSync(this.folder, { recursive: true });
  }

  /** Resolves, with whether it succeeded, when the container has ended and will not start again. */
  async run(restartPolicy: string): Promise<boolean> {
    const { stopping } = this.context;
    while (!stopping.aborted) {
      const terminated = await this.runOnce();
      if (terminated) {
        this.update({ ready: false, started: false, state: { terminated } });
        const succeeded = terminated.exitCode === 0;
        if (stopping.aborted || restartPolicy === "Never" || (succeeded && restartPolicy !== "Always"))
          return succeeded;
        this.update({ state: { waiting: { reason: "CrashLoopBackOff" } }, lastState: { terminated } });
      }
      await delay(Math.min(500 * 2 ** this.status.restartCount, 10_000), undefined, { signal: stopping }).catch(
        () => {},
      );
    }
    return false;
  }

  /** SIGTERM, after any preStop hook that sleeps. */
  async terminate(): Promise<void> {
    const { sleep, exec } = this.spec.lifecycle?.preStop ?? {};
    const seconds = sleep?.seconds ?? (exec?.command?.[0] === "sleep" ? Number(exec.command[1]) : 0);
    await delay(seconds * 1000, undefined, { ref: false });
    this.signal("SIGTERM");
  }

  signal(name: NodeJS.Signals): void {
    try {
      if (this.sandbox) process.kill(this.sandbox.pid, name);
    } catch {
      // It has just ended by itself.
    }
  }

  private update(change: Partial<V1ContainerStatus>): void {
    Object.assign(this.status, change);
    this.context.changed();
  }

  private async runOnce(): Promise<V1ContainerStateTerminated | undefined> {
    try {
      this.sandbox = await startSandbox(await this.sandboxSpec());
    } catch (error) {
      const reason = this.context.host.images[this.status.image] ? "CreateContainerConfigError" : "ErrImagePull";
      this.update({ state: { waiting: { reason, message: messageOf(error) } } });
      return undefined;
    }
    if (this.context.stopping.aborted) this.signal("SIGKILL");
    const startedAt = new Date();
    const restartCount = this.status.restartCount + (this.status.lastState ? 1 : 0);
    this.update({ containerID: `process://${this.sandbox.pid}`, restartCount, state: { running: { startedAt } } });
    const exited = new AbortController();
    void this.probe(exited.signal);
    const exitCode = await this.sandbox.exitCode;
    this.sandbox = undefined;
    exited.abort();
    const reason = exitCode === 0 ? "Completed" : "Error";
    return { exitCode, reason, message: this.lastWords(exitCode), startedAt, finishedAt: new Date() };
  }

  private lastWords(exitCode: number): string {
    const message = readFileSync(join(this.folder, "termination"), "utf8").slice(-4096);
    if (message || exitCode === 0 || this.spec.terminationMessagePolicy !== "FallbackToLogsOnError") return message;
    return readFileSync(join(this.folder, "log"), "utf8").slice(-2048);
  }

  private async probe(signal: AbortSignal): Promise<void> {
    const { startupProbe, livenessProbe, readinessProbe } = this.spec;
    const address = this.context.pod.status?.podIP ?? "";
    for await (const started of startupProbe ? verdicts(startupProbe, this.spec, address, signal) : []) {
      if (started) break;
      this.signal("SIGKILL");
    }
    if (signal.aborted) return;
    this.update({ started: true, ready: !readinessProbe });
    const watchLiveness = async (): Promise<void> => {
      for await (const alive of livenessProbe ? verdicts(livenessProbe, this.spec, address, signal) : []) {
        if (!alive) this.signal("SIGKILL");
      }
    };
    void watchLiveness();
    for await (const ready of readinessProbe ? verdicts(readinessProbe, this.spec, address, signal) : []) {
      if (ready !== this.status.ready) this.update({ ready });
    }
  }

  private async sandboxSpec(): Promise<SandboxSpec> {
    const { host, pod } = this.context;
    const { command, args = [], securityContext, workingDir = "/" } = this.spec;
    const image = host.images[this.status.image];
    if (!image) throw new Error(`there is no image ${this.status.image}`);
    const security = { ...pod.spec.securityContext, ...securityContext };
    const user = security.runAsUser ?? image.user;
    if (security.runAsNonRoot && user === 0) throw new Error("container has runAsNonRoot and image will run as root");
    const environment = await environmentOf(host, pod, this.spec);
    return {
      folder: this.folder,
      image,
      command: [...(command ?? image.entrypoint), ...args].map((word) => expand(word, environment)),
      environment,
      workingDir,
      mounts: this.mounts(),
      user,
      readOnlyRoot: security.readOnlyRootFilesystem ?? false,
    };
  }

  private mounts(): Record<string, Volume> {
    const { host, pod, volumes } = this.context;
    const termination = join(this.folder, "termination");
    writeFileSync(termination, "");
    chmodSync(termination, 0o666);
    const mounts: Record<string, Volume> = {
      "/etc/hosts": { path: host.hostsFile(pod.metadata.namespace ?? ""), readOnly: true },
      [this.spec.terminationMessagePath ?? "/dev/termination-log"]: { path: termination, readOnly: false },
    };
    for (const { name, mountPath, subPath = "", readOnly = false } of this.spec.volumeMounts ?? []) {
      const volume = volumes.get(name);
      if (volume) mounts[mountPath] = { path: join(volume.path, subPath), readOnly: readOnly || volume.readOnly };
    }
    return mounts;
  }
}
