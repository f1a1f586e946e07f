import { writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import type { LayoutSwitchSpec, LayoutSwitchStatus } from "../../src/api/layout-switch.js";
import { apiVersion, conditionOf, isFinished } from "../../src/api/meta.js";
import { resourceSchema } from "../../src/api/parse.js";
import type { RolloutJobStatus } from "../../src/api/rollout-job.js";
import { startLocalMode } from "../../src/cli/local-mode.js";
import type { Draft, Kind, Objects } from "../../src/kube/objects.js";
import { MemoryCluster } from "../../src/local/memory-cluster.js";
import { systemClock } from "../../src/support/clock.js";
import { withDeadline } from "../../src/support/deadline.js";
import { listen } from "../../src/support/listen.js";
import { silentLogger } from "../../src/support/log.js";
import type { Prompt } from "./workloads.js";

const name = "bench";
const patienceMs = 3_600_000;

export interface ServiceOptions {
  /** For prompts and outputs. */
  folder: string;
  nodes: number;
  devices: number;
  /** Fields of the MoEService's spec, `model` among them. */
  spec: Record<string, unknown>;
}

/** One service in local mode: the controllers in this process, and agents, gateway and runner as its children. */
export class LocalService {
  private made = 0;

  private constructor(
    private readonly cluster: MemoryCluster,
    private readonly folder: string,
    private readonly port: number,
    readonly stop: () => Promise<void>,
  ) {}

  /** Runs `measure` once the service is ready, and stops the service afterwards. */
  static async with<T>(options: ServiceOptions, measure: (service: LocalService) => Promise<T>): Promise<T> {
    const cluster = new MemoryCluster(systemClock);
    const drafts = [
      draft("GPUPool", name, { accelerator: "cpu", devicesPerNode: options.devices, maxNodes: options.nodes }),
      draft("MoEService", name, { pool: name, nodesPerUnit: options.nodes, ...options.spec }),
    ];
    const probe = createServer();
    const port = await listen(probe, "127.0.0.1", 0);
    await new Promise((resolve) => probe.close(resolve));
    const stop = await startLocalMode(cluster, drafts, { port, log: silentLogger, onLine: () => undefined });
    try {
      const service = new LocalService(cluster, options.folder, port, stop);
      await service.until("MoEService", name, (object) => conditionOf(object, "Ready")?.status === "True");
      return await measure(service);
    } finally {
      await stop();
    }
  }

  /** The switches that have succeeded, oldest first. */
  get switches(): LayoutSwitchStatus[] {
    return this.cluster.list("LayoutSwitch").flatMap(({ status }) => (status?.phase === "Succeeded" ? [status] : []));
  }

  /** Every sample runs to its prompt's budget, so that each layout does the same work. */
  async rollout(prompts: Prompt[]): Promise<RolloutJobStatus> {
    const job = `job-${++this.made}`;
    const path = join(this.folder, `${job}-${Date.now()}.jsonl`);
    await writeFile(path, prompts.map((prompt) => `${JSON.stringify(prompt)}\n`).join(""));
    await this.cluster.create(
      draft("RolloutJob", job, {
        service: name,
        prompts: { path, field: "tokenIds", maxTokensField: "maxTokens" },
        sampling: { maxTokens: Math.max(...prompts.map(({ maxTokens }) => maxTokens)), seed: 1, ignoreEos: true },
        output: { path: `${path}.out` },
      }),
    );
    return succeeded((await this.until("RolloutJob", job, isFinished)).status);
  }

  /** One completion that runs to its budget. */
  async complete({ tokenIds, maxTokens }: Prompt, tier?: string): Promise<void> {
    const response = await fetch(`http://127.0.0.1:${this.port}/v1/completions`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({
        model: name,
        prompt: tokenIds,
        max_tokens: maxTokens,
        ignore_eos: true,
        service_tier: tier,
      }),
    });
    const body = await response.text();
    if (!response.ok) throw new Error(`the gateway answered ${response.status}: ${body}`);
  }

  /** Calls back as each LayoutSwitch is created. Returns a function that stops it. */
  onSwitchAsked(callback: (spec: LayoutSwitchSpec) => void): () => void {
    return this.cluster.watch("LayoutSwitch", (current, previous) => {
      if (current && !previous) callback(current.spec);
    });
  }

  async switch(spec: Pick<LayoutSwitchSpec, "to" | "strategy" | "nodes">): Promise<LayoutSwitchStatus> {
    const request = `switch-${++this.made}`;
    await this.cluster.create(draft("LayoutSwitch", request, { service: name, ...spec }));
    return succeeded((await this.until("LayoutSwitch", request, isFinished)).status);
  }

  private async until<K extends Kind>(
    kind: K,
    id: string,
    holds: (object: Objects[K]) => boolean,
  ): Promise<Objects[K]> {
    let unwatch = (): void => undefined;
    const seen = new Promise<Objects[K]>((resolve) => {
      const check = (object: Objects[K] | undefined): void => {
        if (object?.metadata.name === id && holds(object)) resolve(object);
      };
      unwatch = this.cluster.watch(kind, check);
      this.cluster.list(kind).forEach(check);
    });
    return await withDeadline(seen, patienceMs, `${kind} ${id}`).finally(unwatch);
  }
}

function draft(kind: "GPUPool" | "MoEService" | "LayoutSwitch" | "RolloutJob", id: string, spec: object): Draft {
  const object = resourceSchema(kind).parse({ apiVersion, kind, metadata: { name: id }, spec }) as Draft;
  if (kind === "GPUPool") delete object.metadata.namespace;
  return object;
}

function succeeded<Status extends { phase: string; message?: string }>(status: Status | undefined): Status {
  if (status?.phase !== "Succeeded") throw new Error(`the benchmark's work failed: ${status?.message}`);
  return status;
}
