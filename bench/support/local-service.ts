import { statSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import type { LayoutSwitchSpec, LayoutSwitchStatus } from "../../src/api/layout-switch.js";
import { apiVersion, conditionOf, isFinished } from "../../src/api/meta.js";
import { resourceSchema } from "../../src/api/validation.js";
import { startLocalMode } from "../../src/cli/up/local-mode.js";
import { MemoryCluster } from "../../src/kube/local/memory-cluster.js";
import type { Desired, Kind, ObjectsByKind } from "../../src/kube/objects.js";
import { withDeadline } from "../../src/support/async.js";
import { sleep, systemClock } from "../../src/support/clock.js";
import { listen } from "../../src/support/http.js";
import { silentLogger } from "../../src/support/log.js";
import type { Prompt } from "./workloads.js";

const name = "bench";
const patienceMs = 3_600_000;

export interface ServiceOptions {
  /** For prompts and outputs. */
  folder: string;
  nodes: number;
  devices: number;
  /** More fields of the GPUPool's spec. */
  pool?: object;
  /** Fields of the MoEService's spec, `model` among them. */
  spec: Record<string, unknown>;
}

export interface Rollout {
  ms: number;
  /** When each sample reached the output, from the start. */
  finishedAtMs: number[];
  /** The layouts that it passed through. */
  layouts: string[];
}

/** One service in local mode: the controllers in this process, and agents, gateway and runner as its children. */
export class LocalService {
  readonly name = name;
  private made = 0;

  private constructor(
    private readonly cluster: MemoryCluster,
    private readonly options: ServiceOptions,
    readonly url: string,
  ) {}

  /** Runs `measure` once the service is ready, and stops the service afterwards. */
  static async with<T>(options: ServiceOptions, measure: (service: LocalService) => Promise<T>): Promise<T> {
    const cluster = new MemoryCluster(systemClock);
    const drafts = [
      draft("GPUPool", name, {
        accelerator: "cpu",
        devicesPerNode: options.devices,
        maxNodes: options.nodes,
        ...options.pool,
      }),
      serviceDraft(options),
    ];
    const probe = createServer();
    const port = await listen(probe, "127.0.0.1", 0);
    await new Promise((resolve) => probe.close(resolve));
    const stop = await startLocalMode(cluster, drafts, { port, log: silentLogger, onLine: () => undefined });
    try {
      const service = new LocalService(cluster, options, `http://127.0.0.1:${port}`);
      await service.ready();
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
  async rollout(prompts: Prompt[]): Promise<Rollout> {
    const job = `job-${++this.made}`;
    const path = join(this.options.folder, `${job}-${Date.now()}.jsonl`);
    await writeFile(path, prompts.map((prompt) => `${JSON.stringify(prompt)}\n`).join(""));
    const layouts = [this.cluster.list("MoEService")[0]?.status?.units?.[0]?.layout ?? ""];
    const unwatch = this.onSwitchAsked(({ to }) => layouts.push(to));
    await this.cluster.create(
      draft("RolloutJob", job, {
        service: name,
        prompts: { path, field: "tokenIds", maxTokensField: "maxTokens" },
        sampling: { maxTokens: Math.max(...prompts.map(({ maxTokens }) => maxTokens)), seed: 1, ignoreEos: true },
        output: { path: `${path}.out` },
      }),
    );
    const ended = this.until("RolloutJob", job, isFinished).finally(unwatch);
    const times = await lineTimes(`${path}.out`, ended);
    const ms = 1000 * (succeeded((await ended).status).seconds ?? 0);
    return { ms, finishedAtMs: times.map((time) => time - (times.at(-1) ?? 0) + ms), layouts };
  }

  /** Sets fields of the spec, and waits until all of it serves. Fields of earlier changes stay. */
  async change(fields: Record<string, unknown>): Promise<void> {
    this.options.spec = { ...this.options.spec, ...fields };
    await this.cluster.apply(serviceDraft(this.options));
    await this.ready();
  }

  /** One completion that runs to its budget. */
  async complete({ tokenIds, maxTokens }: Prompt, tier?: string): Promise<void> {
    const response = await fetch(`${this.url}/v1/completions`, {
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

  private async ready(): Promise<void> {
    await this.until("MoEService", name, (service) => {
      const isCurrent = service.status?.observedGeneration === service.metadata.generation;
      return isCurrent && conditionOf(service, "Ready")?.status === "True";
    });
  }

  private async until<K extends Kind>(
    kind: K,
    id: string,
    holds: (object: ObjectsByKind[K]) => boolean,
  ): Promise<ObjectsByKind[K]> {
    let unwatch = (): void => undefined;
    const seen = new Promise<ObjectsByKind[K]>((resolve) => {
      const check = (object: ObjectsByKind[K] | undefined): void => {
        if (object?.metadata.name === id && holds(object)) resolve(object);
      };
      unwatch = this.cluster.watch(kind, check);
      this.cluster.list(kind).forEach(check);
    });
    return await withDeadline(seen, patienceMs, `${kind} ${id}`).finally(unwatch);
  }
}

/** When each line appeared in a file, until `ended`. */
async function lineTimes(path: string, ended: Promise<unknown>): Promise<number[]> {
  const times: number[] = [];
  let [size, last] = [0, false];
  while (!last) {
    last = await Promise.race([ended.then(() => true), sleep(systemClock, 50).then(() => false)]);
    const text = (statSync(path, { throwIfNoEntry: false })?.size ?? 0) > size ? await readFile(path) : undefined;
    for (let end = text?.indexOf("\n", size) ?? -1; end >= 0; end = text?.indexOf("\n", size) ?? -1) {
      times.push(performance.now());
      size = end + 1;
    }
  }
  return times;
}

function serviceDraft({ nodes, spec }: ServiceOptions): Desired {
  return draft("MoEService", name, { pool: name, nodesPerUnit: nodes, ...spec });
}

function draft(kind: "GPUPool" | "MoEService" | "LayoutSwitch" | "RolloutJob", id: string, spec: object): Desired {
  const object = resourceSchema(kind).parse({ apiVersion, kind, metadata: { name: id }, spec }) as Desired;
  if (kind === "GPUPool") delete object.metadata.namespace;
  return object;
}

function succeeded<Status extends { phase: string; message?: string }>(status: Status | undefined): Status {
  if (status?.phase !== "Succeeded") throw new Error(`the benchmark's work failed: ${status?.message}`);
  return status;
}
