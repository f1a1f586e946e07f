import { describe, expect, it } from "vitest";
import { InputError } from "../../src/support/errors.js";
import { World } from "./world.js";

describe("a lost agent", () => {
  it("is replaced once, under the same name, and its replacement does not count before it has weights", async () => {
    const world = await World.serving({ nodesPerUnit: 3 }, 3);
    const { name, uid } = world.pod(1).metadata;
    world.engines.script = () => 5000;
    await world.cluster.delete(world.pod(1));
    await world.clock.advance(3000);
    expect(world.pod(1).metadata.name).toBe(name);
    expect(world.pod(1).metadata.uid).not.toBe(uid);
    expect([world.unit().phase, world.condition("Available")?.status]).toEqual(["Loading", "False"]);
    await world.untilReady();
    await world.clock.advance(30_000);
    expect(world.loads()).toEqual([1, 2]);
  });

  it("is noticed when its container restarts between two reconciles", async () => {
    const world = await World.serving();
    world.kubelet.stop(world.pod(1));
    world.kubelet.start(world.pod(1));
    await world.until(() => expect(world.loads()).toEqual([1, 2]));
    await world.untilReady();
    expect(world.served()).toEqual(["ep", "ep"]);
  });

  it("leaves the survivors serving in tp", async () => {
    const world = await World.serving({ layout: "tp" });
    world.kubelet.holds = () => ({ phase: "Pending" });
    await world.cluster.delete(world.pod(1));
    await world.clock.advance(60_000);
    expect([world.unit().phase, world.served(), world.loads()]).toEqual(["Degraded", ["tp"], [1]]);
    expect([world.condition("Ready")?.status, world.condition("Available")?.status]).toEqual(["False", "True"]);
    world.kubelet.holds = () => undefined;
    world.kubelet.start(world.pod(1));
    await world.untilReady();
    expect(world.served()).toEqual(["tp", "tp"]);
  });

  it("is replaced ever more slowly when it fails at every start", async () => {
    const world = await World.create();
    world.kubelet.holds = ({ metadata }) =>
      metadata.name.startsWith("demo-agent-0-1") ? { phase: "Failed", message: "out of devices" } : undefined;
    await world.applyService();
    const created = () => world.writes.filter((write) => write === "create Pod").length;
    await world.clock.advance(60_000);
    const inFirstMinute = created();
    await world.clock.advance(60_000);
    expect(inFirstMinute).toBeLessThan(10);
    expect(created() - inFirstMinute).toBeLessThanOrEqual(2);
    expect(world.condition("Ready")?.message).toContain("out of devices");
  });

  it("shows the termination message of a container that keeps crashing", async () => {
    const world = await World.serving();
    const lastState = { terminated: { exitCode: 137, reason: "OOMKilled" } };
    const crashed = { name: "agent", restartCount: 1, state: { waiting: { reason: "CrashLoopBackOff" } }, lastState };
    world.kubelet.stop(world.pod(0));
    world.kubelet.setStatus(world.pod(0), { phase: "Running", containerStatuses: [crashed] });
    await world.clock.advance(100);
    expect(world.unit().message).toMatch(/exited with code 137: OOMKilled/);
  });
});

describe("a failed engine", () => {
  it("is reloaded at a new epoch, in the layout that it had", async () => {
    const world = await World.serving({ layout: "ep" });
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", "Succeeded");
    world.agent(0).listener.failed(new Error("rank 1 is missing"));
    await world.until(() => expect(world.loads()).toEqual([1, 3]));
    await world.untilReady();
    expect(world.served()).toEqual(["tp", "tp"]);
    expect(world.events).toContainEqual({ type: "Warning", reason: "Reloading", message: "unit 0: rank 1 is missing" });
  });

  it("backs off when every load fails", async () => {
    const world = await World.create();
    world.engines.script = () => new Error("out of memory");
    await world.applyService();
    await world.clock.advance(60_000);
    expect(world.loads().length).toBeGreaterThan(3);
    expect(world.loads().length).toBeLessThan(9);
  });

  it("shows a bad checkpoint, is left alone for minutes, and recovers once the spec is mended", async () => {
    const world = await World.create();
    world.engines.script = (_, { slot }) =>
      slot === 1 ? new InputError("the file is truncated") : new Error("peer left");
    await world.applyService();
    await world.clock.advance(120_000);
    expect(world.condition("Ready")).toMatchObject({ reason: "LoadFailed", message: "unit 0: the file is truncated" });
    expect(world.loads()).toEqual([1]);
    world.engines.script = () => undefined;
    await world.applyService({ model: { path: "/models/whole" } });
    await world.untilReady("demo", 5000);
  });
});

describe("silence", () => {
  it("is no failure while the operator cannot reach NATS", async () => {
    const world = await World.serving();
    world.operatorConnected = false;
    await world.clock.advance(60_000);
    expect(world.condition("SignalsFresh")).toMatchObject({ status: "False", reason: "BusDisconnected" });
    expect(world.condition("Ready")?.status).toBe("True");
    world.operatorConnected = true;
    await world.clock.advance(15_000);
    expect([world.loads(), world.condition("SignalsFresh")?.status]).toEqual([[1], "True"]);
  });

  it("is no failure to an operator that has just started", async () => {
    const world = await World.serving();
    await world.stopOperator();
    world.agent(0).mute = world.agent(1).mute = true;
    world.startOperator();
    await world.clock.advance(9000);
    expect(world.unit().phase).toBe("Serving");
    await world.clock.advance(3000);
    expect(world.unit()).toMatchObject({ phase: "Starting", message: "waiting for the agent on node-0, node-1" });
  });

  it("costs no reload when the agent comes back as it was", async () => {
    const world = await World.serving();
    world.agent(1).mute = true;
    await world.until(() => expect(world.condition("Ready")?.status).toBe("False"));
    world.agent(1).mute = false;
    await world.untilReady();
    expect(world.loads()).toEqual([1]);
  });
});
