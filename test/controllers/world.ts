import { expect, onTestFinished } from "vitest";
import { startControllers } from "../../controllers/index.js";
import type { Platform } from "../../controllers/platform.js";
import type { ResourceKind } from "../../src/api/kinds.js";
import { apiVersion, conditionOf } from "../../src/api/meta.js";
import { resourceSchema } from "../../src/api/validation.js";
import type { KubeClient, KubeEvent } from "../../src/kube/client.js";
import { MemoryCluster } from "../../src/kube/local/memory-cluster.js";
import type { Manager } from "../../src/kube/manager.js";
import type { Desired, Kind, Node } from "../../src/kube/objects.js";
import { reportIntervalMs, type TierLoad } from "../../src/protocol/reports.js";
import { Subjects } from "../../src/protocol/subjects.js";
import type { UnitCommand } from "../../src/protocol/unit.js";
import { every } from "../../src/support/clock.js";
import { at, range } from "../../src/support/collections.js";
import { silentLogger } from "../../src/support/log.js";
import { ManualClock } from "../support/manual-clock.js";
import { MemoryBus } from "../support/memory-bus.js";
import { Behaviour, FakeKubelet, linkTo } from "./fake-pods.js";

export const platform: Platform = {
  image: { image: "moeshift:1" },
  command: ["moeshift"],
  agentPort: 8080,
  gateway: ({ metadata }) => ({ port: 8000, url: `http://${metadata.name}.${metadata.namespace}.svc:8000` }),
  credentials: async () => ({ MOESHIFT_NATS_URL: "nats://nats:4222" }),
  release: async () => {},
};

const writeMethods = ["create", "apply", "updateStatus", "setFinalizers", "delete"] as const;

/** The controllers, with a cluster, a bus, a clock and agents that the test holds. */
export class World {
  readonly clock = new ManualClock();
  readonly bus = new MemoryBus();
  readonly cluster = new MemoryCluster(this.clock);
  readonly engines = new Behaviour();
  readonly kubelet = new FakeKubelet(this.cluster, this.bus, this.clock, this.engines);
  /** What the controllers have written, as `method Kind`. */
  readonly writes: string[] = [];
  readonly commands: UnitCommand[] = [];
  readonly events: KubeEvent[] = [];
  operatorConnected = true;
  /** An error for a write to fail with. */
  failsWrite: (write: string) => Error | undefined = () => undefined;
  private manager?: Manager;

  /** A pool named `gpus` of two-device nodes, and a running operator. */
  static async create(nodes = 2, pool: object = {}) {
    const world = new World();
    onTestFinished(() => world.stopOperator());
    world.bus.subscribe<UnitCommand>("moeshift.v1.*.*.unit.*.commands", (command) => world.commands.push(command));
    world.cluster.onEvent((_, event) => world.events.push(event));
    for (const index of range(nodes)) await world.setNode(`node-${index}`);
    await world.apply("GPUPool", "gpus", { accelerator: "H100", devicesPerNode: 2, ...pool });
    world.startOperator();
    return world;
  }

  /** A world in which the service `demo` is ready. */
  static async serving(spec: object = {}, nodes = 2) {
    const world = await World.create(nodes);
    await world.applyService(spec);
    await world.untilReady();
    return world;
  }

  startOperator(overrides: Partial<Platform> = {}) {
    const cluster: KubeClient = Object.create(this.cluster);
    for (const method of ["get", "list", "watch", "record"] as const)
      cluster[method] = this.cluster[method].bind(this.cluster) as never;
    for (const method of writeMethods) {
      cluster[method] = (async (object: Desired, more: never) => {
        const write = `${method} ${object.kind}`;
        this.writes.push(write);
        const error = this.failsWrite(write);
        if (error) throw error;
        return this.cluster[method](object as never, more);
      }) as never;
    }
    const bus = linkTo(this.bus, () => this.operatorConnected);
    this.manager = startControllers({
      client: cluster,
      bus,
      clock: this.clock,
      log: silentLogger,
      platform: { ...platform, ...overrides },
    });
  }

  /** From now on a gateway of `demo` reports its load, which the test may change. */
  startGateway() {
    const load: TierLoad = { tier: "default", queued: 0, active: {}, arrivalsPerSecond: 0 };
    const subject = new Subjects({ namespace: "default", name: "demo" }).gatewayReports;
    every(this.clock, reportIntervalMs, () => this.bus.publish(subject, { instance: "one", tiers: [{ ...load }] }));
    return load;
  }

  async stopOperator() {
    await this.manager?.stop();
  }

  async setNode(name: string, spec: Node["spec"] = {}, labels = {}, gpus = "2") {
    const node = await this.cluster.apply<"Node">({ apiVersion: "v1", kind: "Node", metadata: { name, labels }, spec });
    await this.cluster.updateStatus<"Node">({ ...node, status: { allocatable: { "nvidia.com/gpu": gpus } } });
  }

  async apply(kind: ResourceKind, name: string, spec: object) {
    const desired = resourceSchema(kind).parse({ apiVersion, kind, metadata: { name }, spec }) as Desired;
    if (kind === "GPUPool") delete desired.metadata.namespace;
    await this.cluster.apply(desired);
  }

  applyService(spec: object = {}, name = "demo") {
    return this.apply("MoEService", name, { pool: "gpus", model: { path: "/models/m" }, nodesPerUnit: 2, ...spec });
  }

  get<K extends Kind>(kind: K, name: string) {
    const object = this.cluster.get(kind, { namespace: "default", name }) ?? this.cluster.get(kind, { name });
    if (!object) throw new Error(`there is no ${kind} ${name}`);
    return object;
  }

  condition(type: string, name = "demo") {
    return conditionOf(this.get("MoEService", name), type);
  }

  unit(index = 0, name = "demo") {
    return at(this.get("MoEService", name).status?.units ?? [], index);
  }

  pods() {
    return this.cluster.list("Pod").sort((a, b) => a.metadata.name.localeCompare(b.metadata.name));
  }

  pod(slot: number, unit = 0) {
    return at(
      this.pods().filter(({ metadata }) => metadata.name.startsWith(`demo-agent-${unit}-${slot}-`)),
      0,
    );
  }

  agent(slot: number, unit = 0) {
    const agent = this.kubelet.agents.get(this.pod(slot, unit).metadata.uid);
    if (!agent) throw new Error(`slot ${slot} has no agent`);
    return agent;
  }

  /** What each live agent serves. */
  served() {
    return [...this.kubelet.agents.values()].map((agent) => {
      const { phase, arrangement } = agent.report();
      return phase === "serving" ? arrangement?.layout : phase;
    });
  }

  /** The epochs of the loads that were ordered. */
  loads() {
    return [...new Set(this.commands.flatMap((command) => (command.type === "load" ? command.to.epoch : [])))];
  }

  /** Moves the clock until `check` passes. */
  async until(check: () => unknown, limitMs = 30_000) {
    for (let waitedMs = 0; ; waitedMs += 50) {
      await this.clock.advance(50);
      try {
        return void check();
      } catch (error) {
        if (waitedMs > limitMs) throw error;
      }
    }
  }

  untilReady(name = "demo", limitMs?: number) {
    return this.until(() => {
      const observedGeneration = this.get("MoEService", name).metadata.generation;
      expect(this.condition("Ready", name)).toMatchObject({ status: "True", observedGeneration });
    }, limitMs);
  }

  requestSwitch(name: string, spec: object) {
    return this.apply("LayoutSwitch", name, { service: "demo", ...spec });
  }

  async untilSwitch(name: string, phase: string, limitMs?: number) {
    await this.until(() => expect(this.get("LayoutSwitch", name).status).toMatchObject({ phase }), limitMs);
    return this.get("LayoutSwitch", name).status;
  }
}
