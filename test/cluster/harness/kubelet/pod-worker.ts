import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import type { V1PodCondition } from "@kubernetes/client-node";
import { hasStatus, resourcePath } from "../../../../src/kube/rest-client.js";
import { messageOf } from "../../../../src/support/errors.js";
import { until } from "../processes.js";
import { Container, type PodContext } from "./container.js";
import { core, type Host, type Pod } from "./host.js";
import { prepareVolume } from "./volumes.js";

export function podFolder(clusterFolder: string, { metadata }: Pod): string {
  return join(clusterFolder, "pods", metadata.namespace ?? "", `${metadata.name}-${metadata.uid}`);
}

/** The life of one pod: volumes, init containers, containers, status and deletion. */
export class PodWorker {
  readonly done: Promise<void>;
  private readonly context: PodContext;
  private readonly stopping = new AbortController();
  private readonly initContainers: Container[];
  private readonly containers: Container[];
  private readonly conditions: Map<string, V1PodCondition>;
  private readonly startTime = new Date();
  private phase = "Pending";
  private message = "";
  private reporting = Promise.resolve();
  private reported = "";

  constructor(host: Host, pod: Pod, podIP: string) {
    this.context = {
      host,
      pod: { ...pod, status: { ...pod.status, podIP, hostIP: "127.0.0.1" } },
      folder: podFolder(host.folder, pod),
      volumes: new Map(),
      stopping: this.stopping.signal,
      changed: () => this.report(),
    };
    this.conditions = new Map(pod.status?.conditions?.map((condition) => [condition.type, condition]));
    this.initContainers = (pod.spec.initContainers ?? []).map((spec) => new Container(spec, this.context));
    this.containers = pod.spec.containers.map((spec) => new Container(spec, this.context));
    this.done = this.run();
  }

  /** SIGTERM now, and SIGKILL when the grace period is over. */
  async stop(graceSeconds: number): Promise<void> {
    const all = [...this.initContainers, ...this.containers];
    if (!this.stopping.signal.aborted) for (const container of all) void container.terminate();
    this.stopping.abort();
    const timer = setTimeout(() => {
      for (const container of all) container.signal("SIGKILL");
    }, graceSeconds * 1000);
    await this.done;
    clearTimeout(timer);
  }

  private async run(): Promise<void> {
    const restartPolicy = this.context.pod.spec.restartPolicy ?? "Always";
    let succeeded = await this.mountVolumes();
    for (const container of this.initContainers) {
      succeeded &&= await container.run(restartPolicy === "Never" ? "Never" : "OnFailure");
    }
    if (succeeded)
      succeeded = (await Promise.all(this.containers.map((each) => each.run(restartPolicy)))).every(Boolean);
    this.phase = succeeded ? "Succeeded" : "Failed";
    this.report();
    await this.reporting;
  }

  private async mountVolumes(): Promise<boolean> {
    const { host, pod, folder, volumes, stopping } = this.context;
    for (; !stopping.aborted; await delay(500)) {
      try {
        for (const volume of pod.spec.volumes ?? []) {
          volumes.set(volume.name, await prepareVolume(host, pod, volume, join(folder, "volumes", volume.name)));
        }
        this.message = "";
        return true;
      } catch (error) {
        this.message = messageOf(error);
        this.report();
      }
    }
    return false;
  }

  private setCondition(type: string, holds: boolean): void {
    const status = holds ? "True" : "False";
    if (this.conditions.get(type)?.status === status) return;
    this.conditions.set(type, { type, status, lastTransitionTime: new Date() });
  }

  private currentStatus(): object {
    const initContainerStatuses = this.initContainers.map(({ status }) => status);
    const containerStatuses = this.containers.map(({ status }) => status);
    if (this.phase === "Pending" && containerStatuses.every(({ containerID }) => containerID)) this.phase = "Running";
    const ready = containerStatuses.every((status) => status.ready);
    this.setCondition(
      "Initialized",
      initContainerStatuses.every(({ state }) => state?.terminated?.exitCode === 0),
    );
    this.setCondition("ContainersReady", ready);
    this.setCondition("Ready", ready);
    const { podIP, hostIP } = this.context.pod.status ?? {};
    const { phase, message, startTime } = this;
    const conditions = [...this.conditions.values()];
    return { phase, message, startTime, podIP, hostIP, conditions, initContainerStatuses, containerStatuses };
  }

  private report(): void {
    const { host, pod } = this.context;
    const { namespace, name, uid } = pod.metadata;
    const send = async (): Promise<boolean> => {
      const body = JSON.stringify({ metadata: { uid }, status: this.currentStatus() });
      if (body === this.reported) return true;
      await host.api.merge(resourcePath(core("pods"), namespace, name, "status"), JSON.parse(body)).catch((error) => {
        const isGone = hasStatus(error, 404) || /uid/i.test(messageOf(error));
        if (!isGone) throw error;
      });
      this.reported = body;
      return true;
    };
    this.reporting = this.reporting.then(
      async () => void (await until(`the status of ${name}`, send, 30_000).catch(console.error)),
    );
  }
}
