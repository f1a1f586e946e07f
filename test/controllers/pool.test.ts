import { describe, expect, it } from "vitest";
import { World } from "./world.js";

describe("a pool", () => {
  it("counts only matching, schedulable nodes that have the devices", async () => {
    const tolerations = [{ key: "gpu", operator: "Exists" }];
    const world = await World.create(0, { nodeSelector: { zone: "a" }, tolerations });
    await world.clock.advance(300);
    expect(world.get("GPUPool", "gpus").status?.conditions).toMatchObject([{ status: "False", reason: "NoNodes" }]);
    const zone = { zone: "a" };
    await world.setNode("plain", {}, zone);
    await world.setNode("tolerated", { taints: [{ key: "gpu", effect: "NoSchedule" }] }, zone);
    await world.setNode("tainted", { taints: [{ key: "other", effect: "NoSchedule" }] }, zone);
    await world.setNode("cordoned", { unschedulable: true }, zone);
    await world.setNode("small", {}, zone, "1");
    await world.setNode("elsewhere");
    await world.applyService({ nodesPerUnit: 1 });
    await world.clock.advance(500);
    expect(world.get("GPUPool", "gpus").status).toMatchObject({
      nodes: 2,
      freeNodes: 1,
      devices: 4,
      freeDevices: 2,
      holders: [{ namespace: "default", service: "demo", nodes: ["plain"] }],
    });
  });

  it("gives competing services whole units, and tells the loser why it waits", async () => {
    const world = await World.create(3);
    await Promise.all([world.applyService({}, "demo"), world.applyService({}, "other")]);
    await world.untilReady();
    expect(world.unit(0, "other").nodes).toEqual([]);
    expect(world.condition("Ready", "other")).toMatchObject({
      reason: "NotEnoughNodes",
      message: "unit 0: it needs 2 of pool gpus's nodes, and 1 can be had",
    });
    await world.cluster.delete(world.get("MoEService", "demo"));
    await world.untilReady("other");
  });

  it("keeps to maxNodes, also after the operator restarts", async () => {
    const world = await World.create(4, { maxNodes: 3 });
    await world.applyService();
    await world.untilReady();
    await world.stopOperator();
    await world.applyService({}, "another");
    world.startOperator();
    await world.clock.advance(2000);
    expect(world.unit(0, "another")).toMatchObject({ phase: "Pending", nodes: [] });
  });

  it("never gives a node to two pools' services", async () => {
    const world = await World.serving();
    await world.apply("GPUPool", "twin", { accelerator: "H100", devicesPerNode: 2 });
    await world.applyService({ pool: "twin", nodesPerUnit: 1 }, "other");
    await world.clock.advance(1000);
    expect(world.unit(0, "other").nodes).toEqual([]);
    expect(world.get("GPUPool", "twin").status).toMatchObject({ freeNodes: 0, holders: [{ service: "demo" }] });
  });
});

describe("a node that goes out of use", () => {
  it("is drained of its requests before its pod moves", async () => {
    const world = await World.serving({ layout: "tp" }, 3);
    const { uid } = world.pod(1).metadata;
    world.engines.signals.running = 2;
    await world.setNode("node-1", { unschedulable: true });
    await world.clock.advance(5000);
    expect([world.agent(0).report().draining, world.agent(1).report().draining]).toEqual([false, true]);
    expect(world.pod(1).metadata.uid).toBe(uid);
    world.engines.signals.running = 0;
    await world.untilReady();
    expect(world.unit().nodes).toEqual(["node-0", "node-2"]);
    expect(world.pods()).toHaveLength(2);
  });

  it("keeps its agent until there is somewhere to go", async () => {
    const world = await World.serving();
    await world.setNode("node-1", { unschedulable: true });
    await world.clock.advance(5000);
    expect(world.served()).toEqual(["ep", "ep"]);
    await world.setNode("node-2");
    await world.until(() => expect(world.unit()).toMatchObject({ phase: "Serving", nodes: ["node-0", "node-2"] }));
  });

  it("does not hold up the replacement of a pod that cannot finish terminating", async () => {
    const world = await World.serving({}, 3);
    await world.cluster.setFinalizers(world.pod(1), ["kubelet"]);
    world.kubelet.stop(world.pod(1));
    await world.cluster.delete(world.get("Node", "node-1"));
    await world.until(
      () => expect(world.unit()).toMatchObject({ phase: "Serving", nodes: ["node-0", "node-2"] }),
      45_000,
    );
  });

  it("makes a unit that cannot serve give back its other nodes", async () => {
    const world = await World.serving();
    await world.cluster.delete(world.get("Node", "node-1"));
    await world.cluster.delete(world.pod(1));
    world.agent(0).listener.failed(new Error("rank 2 is missing"));
    await world.until(() => expect(world.get("GPUPool", "gpus").status).toMatchObject({ freeNodes: 1, holders: [] }));
    expect([world.unit().phase, world.pods()]).toEqual(["Pending", []]);
  });

  it("is left for another when other workloads have filled it", async () => {
    const world = await World.create(3);
    const conditions = [{ type: "PodScheduled", status: "False", message: "Insufficient nvidia.com/gpu" }];
    world.kubelet.holds = ({ spec }) =>
      JSON.stringify(spec.affinity).includes("node-0") ? { phase: "Pending", conditions } : undefined;
    await world.applyService();
    await world.until(() => expect(world.condition("Ready")?.message).toContain("Insufficient nvidia.com/gpu"));
    await world.untilReady("demo", 100_000);
    expect(world.unit().nodes).toEqual(["node-2", "node-1"]);
  });
});
