import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import type { ResourceKind } from "../../../src/api/kinds.js";
import { apiVersion } from "../../../src/api/meta.js";
import type { UnitStatus } from "../../../src/api/moe-service.js";
import { resourceSchema } from "../../../src/api/validation.js";
import { connectBus } from "../../../src/distributed/bus/bus.js";
import { LocalKubelet } from "../../../src/kube/local/kubelet.js";
import { createPoolWithNodes, MemoryCluster, runDeployments } from "../../../src/kube/local/memory-cluster.js";
import type { Desired, ObjectsByKind, Pod } from "../../../src/kube/objects.js";
import type { Bus } from "../../../src/protocol/bus.js";
import { systemClock } from "../../../src/support/clock.js";
import { freePort, startNats, startRedis, type TestServer } from "../../support/servers.js";
import { ApiServer } from "./api-server.js";
import { PodProcess } from "./pod-process.js";
import { kubeconfigFor, localize, type Machine, operatorPod } from "./pods.js";

export const service = { namespace: "default", name: "demo" };
export const nodes = 2;

const redisPassword = "operator";
/** NATS drops a client that has been silent for 6 s. */
const pings = 'ping_interval: "2s"\nping_max: 2';

/** The real operator and all that it makes, each a process, with NATS and Redis. This process is their cluster. */
export class Installation {
  readonly cluster = new MemoryCluster(systemClock);
  readonly api: ApiServer;
  readonly redisClient: Redis;
  /** All that were ever started, oldest first. */
  readonly processes: PodProcess[] = [];
  private readonly runner: LocalKubelet;

  static async start(folder: string, log: (line: string) => void): Promise<Installation> {
    const monitor = `127.0.0.1:${await freePort()}`;
    const nats = await startNats({ config: `${pings}\nhttp: "${monitor}"` });
    const redis = await startRedis({ config: `requirepass ${redisPassword}` });
    const machine = { folder, gatewayPort: await freePort() };
    const bus = await connectBus(nats.access, { name: "harness" });
    return new Installation(machine, nats, monitor, redis, bus, log);
  }

  private constructor(
    readonly machine: Machine,
    readonly nats: TestServer,
    private readonly natsMonitor: string,
    readonly redis: TestServer,
    readonly bus: Bus,
    readonly log: (line: string) => void,
  ) {
    this.api = new ApiServer(this.cluster, (draft) => localize(draft, machine));
    this.redisClient = new Redis(this.redisUrl, { retryStrategy: () => 100, maxRetriesPerRequest: null });
    this.redisClient.on("error", () => {});
    this.cluster.onEvent((_, { reason, message }) => log(`event ${reason}: ${message}`));
    this.cluster.watch("Pod", (current, previous) => {
      const own = current ? [] : this.processes.filter(({ pod }) => pod.metadata.uid === previous?.metadata.uid);
      for (const one of own) one.dismissed ||= !one.ended;
    });
    runDeployments(this.cluster);
    this.runner = new LocalKubelet(this.cluster, (pod, line) => this.heard(pod, line), {
      longestBackoffMs: 100,
      onProcess: (pod, child) => {
        // The election has tests of its own, and here would only make each restart wait for the lease to run out.
        if (pod.metadata.name === "operator") this.api.lease = undefined;
        this.processes.push(new PodProcess(pod, child));
      },
    });
  }

  get url(): string {
    return `http://127.0.0.1:${this.machine.gatewayPort}`;
  }

  get unit(): UnitStatus | undefined {
    return this.cluster.get("MoEService", service)?.status?.units[0];
  }

  get agents(): PodProcess[] {
    return this.processes.filter(({ role, alive }) => role.startsWith("agent") && alive);
  }

  async install(modelPath: string): Promise<void> {
    await this.api.start();
    writeFileSync(join(this.machine.folder, "kubeconfig"), kubeconfigFor(this.api.port));
    await this.startOperator();
    const pool = draftOf("GPUPool", "local", { accelerator: "cpu", devicesPerNode: 2, maxNodes: nodes + 1 });
    await createPoolWithNodes(this.cluster, { ...pool, metadata: { name: "local" } } as Desired<"GPUPool">);
    const builtin = { collectiveTimeout: "5s", maxSequences: 16, maxBatchTokens: 128 };
    const spec = { pool: "local", model: { path: modelPath }, nodesPerUnit: nodes, layout: "ep", builtin };
    await this.create("MoEService", service.name, spec);
  }

  async startOperator(): Promise<void> {
    const kubeconfig = join(this.machine.folder, "kubeconfig");
    await this.cluster.create(operatorPod({ kubeconfig, natsUrl: this.nats.url, redisUrl: this.redisUrl }));
  }

  create<K extends ResourceKind>(kind: K, name: string, spec: object): Promise<ObjectsByKind[K]> {
    return this.cluster.create(draftOf(kind, name, spec) as Desired<K>);
  }

  find(role: string): PodProcess | undefined {
    return this.processes.findLast((one) => one.role === role && one.alive);
  }

  async natsClients(): Promise<string[]> {
    const response = await fetch(`http://${this.natsMonitor}/connz`);
    const { connections } = (await response.json()) as { connections: { name: string }[] };
    return connections.map(({ name }) => name);
  }

  async stop(): Promise<void> {
    const closed = this.runner.close();
    for (const one of this.processes) one.kill();
    this.api.stop();
    this.redisClient.disconnect();
    await Promise.all([closed, this.bus.close(), this.nats.stop(), this.redis.stop()]);
  }

  private get redisUrl(): string {
    return `redis://default:${redisPassword}@127.0.0.1:${this.redis.port}`;
  }

  private heard({ metadata }: Pod, line: string): void {
    this.log(`${metadata.name} ${line}`);
    const port = /"port":(\d+)/.exec(line)?.[1];
    const speaker = this.processes.findLast(({ pod }) => pod.metadata.uid === metadata.uid);
    if (speaker && port) speaker.port = Number(port);
    if (speaker && /lost the lease|cannot reach NATS at/.test(line)) speaker.gaveUp = true;
  }
}

function draftOf(kind: ResourceKind, name: string, spec: object): Desired {
  return resourceSchema(kind).parse({ apiVersion, kind, metadata: { name }, spec }) as Desired;
}
