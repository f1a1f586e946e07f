import { describe, expect, it } from "vitest";
import { ConflictError, RejectedError } from "../../src/kube/client.js";
import { range } from "../../src/support/collections.js";
import { World } from "./world.js";

describe("a new service", () => {
  it("gets one agent on each node, a gateway, a Secret and a disruption budget, and starts in ep", async () => {
    const world = await World.serving();
    expect(world.unit()).toMatchObject({ phase: "Serving", layout: "ep", nodes: ["node-0", "node-1"], epoch: 1 });
    expect(world.served()).toEqual(["ep", "ep"]);
    expect(world.commands[0]).toMatchObject({ type: "load", calibrate: true });
    expect(world.get("MoEService", "demo").status).toMatchObject({
      endpoint: "http://demo.default.svc:8000",
      replicas: 1,
      readyReplicas: 1,
      layouts: "ep",
    });
    expect(world.get("Deployment", "demo-gateway").spec.replicas).toBe(1);
    expect(world.get("Service", "demo").spec.ports).toMatchObject([{ port: 8000 }]);
    expect(Object.keys(world.get("Secret", "demo-moeshift").data ?? {})).toEqual(["MOESHIFT_NATS_URL", "unit-0"]);
    expect(world.get("PodDisruptionBudget", "demo-agents").spec.minAvailable).toBe(1);
  });

  it("starts in a fixed layout without calibrating", async () => {
    const world = await World.serving({ layout: "tp" });
    expect(world.commands[0]).toMatchObject({ type: "load", to: { layout: "tp" }, calibrate: false });
  });

  it("resends `load`, at the same epoch, until the agents have received it", async () => {
    const world = await World.create();
    world.bus.loses = (subject) => subject.endsWith(".commands");
    await world.applyService();
    await world.clock.advance(5000);
    expect(world.unit().phase).toBe("Loading");
    world.bus.loses = () => false;
    await world.untilReady();
    expect(world.loads()).toEqual([1]);
  });

  it("sends no command whose epoch it could not store", async () => {
    const world = await World.create();
    await world.applyService();
    await world.until(() => expect(world.pods()).toHaveLength(2));
    world.failsWrite = (write) => (write === "updateStatus MoEService" ? new ConflictError("changed") : undefined);
    await world.clock.advance(3000);
    const stored = world.unit().epoch;
    expect(world.loads().filter((epoch) => epoch > stored)).toEqual([]);
    world.failsWrite = () => undefined;
    await world.untilReady();
  });

  it("names a missing pool, and starts when it appears", async () => {
    const world = await World.create();
    await world.applyService({ pool: "later" });
    await world.until(() => expect(world.condition("Ready")?.message).toBe("there is no GPUPool named later"));
    await world.apply("GPUPool", "later", { accelerator: "H100", devicesPerNode: 2 });
    await world.untilReady();
  });

  it("shows why the API server refuses its pods, and does not hammer it", async () => {
    const world = await World.create();
    world.failsWrite = (write) => (write === "create Pod" ? new RejectedError("exceeded quota") : undefined);
    await world.applyService();
    await world.clock.advance(60_000);
    expect(world.condition("Ready")).toMatchObject({ reason: "Refused", message: "exceeded quota" });
    expect(world.writes.filter((write) => write === "create Pod").length).toBeLessThan(12);
    world.failsWrite = () => undefined;
    await world.untilReady();
  });

  it("replaces a lost agent while its gateway is refused", async () => {
    const world = await World.serving();
    world.failsWrite = (write) => (write === "apply Deployment" ? new RejectedError("a bad template") : undefined);
    await world.applyService({ gateway: { maxQueued: 8 } });
    await world.until(() => expect(world.condition("Ready")?.message).toBe("a bad template"));
    await world.cluster.delete(world.pod(0));
    await world.until(() => expect(world.served()).toEqual(["ep", "ep"]), 60_000);
  });

  it("shows what its engine cannot do", async () => {
    const world = await World.create();
    world.engines.capabilities = {
      ...world.engines.capabilities,
      layouts: ["tp"],
      limitations: ["ep needs more nodes"],
    };
    await world.applyService();
    await world.untilReady();
    expect(world.served()).toEqual(["tp", "tp"]);
    expect(world.condition("Limited")).toMatchObject({ status: "True", message: "ep needs more nodes" });
  });
});

describe("a settled service", () => {
  it("gets no write from twenty reconciles with server defaults applied, nor from idle minutes", async () => {
    const world = await World.serving();
    const service = world.get("Service", "demo");
    const ports = service.spec.ports?.map((port) => ({ ...port, protocol: "TCP" }));
    await world.cluster.apply<"Service">({
      ...service,
      spec: { selector: service.spec.selector, ports, clusterIP: "10.0.0.9" },
    });
    await world.clock.advance(1000);
    const before = world.get("MoEService", "demo");
    world.writes.length = 0;
    for (const round of range(20)) {
      world.kubelet.setStatus(world.pod(round % 2), { phase: "Running", message: `round ${round}` });
      await world.clock.advance(6000);
    }
    expect(world.writes).toEqual([]);
    expect(world.get("MoEService", "demo")).toBe(before);
  });

  it("gets no write from a restarted operator with a new image", async () => {
    const world = await World.serving();
    await world.clock.advance(1000);
    await world.stopOperator();
    world.writes.length = 0;
    world.startOperator({ image: { image: "moeshift:2" } });
    await world.clock.advance(30_000);
    expect(world.writes).toEqual([]);
  });

  it("has the pods replaced that use a server whose address has changed", async () => {
    const world = await World.serving();
    const moveTo = async (servers: { nats: string; redis: string }) => {
      const before = [world.pod(0).metadata.uid, world.get("Deployment", "demo-gateway").metadata.generation];
      await world.stopOperator();
      world.startOperator({ servers });
      await world.clock.advance(15_000);
      await world.untilReady();
      const after = [world.pod(0).metadata.uid, world.get("Deployment", "demo-gateway").metadata.generation];
      return { agents: after[0] !== before[0], gateway: after[1] !== before[1] };
    };
    expect(await moveTo({ nats: "b", redis: "a" })).toEqual({ agents: true, gateway: true });
    expect(await moveTo({ nats: "b", redis: "b" })).toEqual({ agents: false, gateway: true });
  });

  it("gets back a child that was deleted", async () => {
    const world = await World.serving();
    await world.cluster.delete(world.get("Deployment", "demo-gateway"));
    await world.until(() => world.get("Deployment", "demo-gateway"));
    expect(world.get("Deployment", "demo-gateway").metadata.generation).toBe(1);
  });
});

describe("a changed spec", () => {
  const images = (world: World) => world.pods().map(({ spec }) => spec.containers[0]?.image);

  it("rolls unit by unit with no spare node, each after its requests have left", async () => {
    const world = await World.serving({ units: { min: 2 } }, 4);
    world.engines.signals.running = 3;
    await world.applyService({ units: { min: 2 }, image: "new" });
    await world.clock.advance(5000);
    expect([world.unit(0).phase, world.unit(1).phase]).toEqual(["Draining", "Serving"]);
    expect(images(world)).not.toContain("new");

    world.engines.signals.running = 0;
    let fewestServing = 2;
    world.cluster.watch("MoEService", (service) => {
      fewestServing = Math.min(fewestServing, service?.status?.readyReplicas ?? 0);
    });
    await world.untilReady();
    expect(images(world)).toEqual(["new", "new", "new", "new"]);
    expect(fewestServing).toBe(1);
  });

  it("is not Ready while the new pods are not, and leaves the other units on the old spec", async () => {
    const world = await World.serving({ units: { min: 2 } }, 4);
    const waiting = { reason: "ImagePullBackOff", message: "no such image" };
    world.kubelet.holds = () => ({
      phase: "Pending",
      containerStatuses: [{ name: "agent", restartCount: 0, state: { waiting } }],
    });
    await world.applyService({ units: { min: 2 }, image: "typo" });
    await world.clock.advance(60_000);
    expect(world.condition("Ready")).toMatchObject({
      status: "False",
      message: expect.stringContaining("no such image"),
    });
    expect(world.condition("Available")?.status).toBe("True");
    expect(images(world)).toEqual(["typo", "typo", "moeshift:1", "moeshift:1"]);

    world.kubelet.holds = () => undefined;
    await world.applyService({ units: { min: 2 } });
    await world.untilReady();
    expect(world.unit(1).epoch).toBe(1);
  });

  it("does not wait for ever for requests that stay", async () => {
    const world = await World.serving();
    world.engines.signals.running = 1;
    await world.applyService({ image: "new" });
    await world.untilReady("demo", 40_000);
    expect(images(world)).toEqual(["new", "new"]);
  });

  it("replaces agents that began to drain even if the change is taken back", async () => {
    const world = await World.serving();
    world.engines.signals.running = 1;
    await world.applyService({ image: "new" });
    await world.until(() => expect(world.agent(0).report().draining).toBe(true));
    await world.applyService();
    world.engines.signals.running = 0;
    await world.untilReady();
    expect(world.agent(0).report()).toMatchObject({ draining: false, phase: "serving" });
  });

  it("moves to a new layout by a switch, and is not Ready before", async () => {
    const world = await World.serving({ layout: "ep" });
    world.engines.script = () => 3000;
    await world.applyService({ layout: "tp" });
    await world.clock.advance(1000);
    expect(world.condition("Ready")).toMatchObject({ status: "False", reason: "Updating" });
    await world.untilReady();
    expect(world.served()).toEqual(["tp", "tp"]);
    expect(world.cluster.list("LayoutSwitch")).toMatchObject([
      { status: { reason: "the service's layout changed to tp" } },
    ]);
    expect(world.loads()).toEqual([1]);
  });

  it("says why it cannot reach a new layout, and tries again only slowly", async () => {
    const world = await World.serving({ layout: "ep" });
    await world.applyService({ layout: "cp" });
    await world.clock.advance(90_000);
    expect(world.condition("Ready")?.message).toContain("the engine cannot serve cp, only ep or tp");
    expect(world.cluster.list("LayoutSwitch")).toHaveLength(2);
    expect(world.served()).toEqual(["ep", "ep"]);
  });

  it("changes nodesPerUnit by a switch where the engine can, and by new pods where it cannot", async () => {
    const world = await World.serving({}, 3);
    await world.applyService({ nodesPerUnit: 3 });
    await world.untilReady();
    expect([world.served(), world.loads()]).toEqual([["ep", "ep", "ep"], [1]]);

    world.engines.capabilities = { ...world.engines.capabilities, resizes: false };
    await world.clock.advance(500);
    await world.applyService({ nodesPerUnit: 1 });
    await world.untilReady();
    expect([world.served(), world.loads(), world.unit().nodes]).toEqual([["ep"], [1, 3], ["node-0"]]);
  });

  it("scales up, to zero and up again, and never reuses a unit's epoch", async () => {
    const world = await World.serving({}, 4);
    await world.applyService({ units: { min: 2 } });
    await world.untilReady();
    expect(world.get("MoEService", "demo").status).toMatchObject({ replicas: 2, layouts: "2 ep" });
    await world.applyService({ units: { min: 0 } });
    await world.until(() => expect(world.get("GPUPool", "gpus").status?.freeNodes).toBe(4));
    expect([world.pods(), world.condition("Ready")?.reason]).toEqual([[], "ScaledToZero"]);
    await world.applyService();
    await world.untilReady();
    expect(world.unit().epoch).toBe(2);
  });
});

describe("a deleted service", () => {
  it("goes within a bounded time while NATS and Redis are down, and says what it skipped", async () => {
    const world = await World.serving();
    await world.stopOperator();
    world.operatorConnected = false;
    world.startOperator({ release: () => new Promise(() => {}) });
    await world.cluster.delete(world.get("MoEService", "demo"));
    await world.until(() => expect(world.cluster.list("MoEService")).toEqual([]), 11_000);
    for (const kind of ["Pod", "Deployment", "Service", "Secret"] as const)
      expect(world.cluster.list(kind)).toEqual([]);
    expect(world.events.map(({ reason }) => reason)).toContain("CleanupSkipped");
  });

  it("goes when its spec never worked", async () => {
    const world = await World.create();
    await world.applyService({ pool: "none" });
    await world.clock.advance(100);
    await world.cluster.delete(world.get("MoEService", "demo"));
    await world.clock.advance(100);
    expect(world.cluster.list("MoEService")).toEqual([]);
  });

  it("goes in mid-switch, and the switch fails", async () => {
    const world = await World.serving();
    world.engines.script = () => 60_000;
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", "Preparing");
    await world.cluster.delete(world.get("MoEService", "demo"));
    await world.untilSwitch("s", "Failed");
    expect([world.cluster.list("MoEService"), world.pods()]).toEqual([[], []]);
  });
});
