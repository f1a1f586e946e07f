import { describe, expect, it } from "vitest";
import { layoutSwitchDefinition } from "../../../src/api/layout-switch.js";
import { apiVersion } from "../../../src/api/meta.js";
import { ConflictError, RejectedError } from "../../../src/kube/client.js";
import { MemoryCluster } from "../../../src/kube/local/memory-cluster.js";
import { type Desired, ownerReferencesTo } from "../../../src/kube/objects.js";
import { ManualClock } from "../../support/manual-clock.js";

const node = (name: string, spec = {}, more = {}): Desired<"Node"> => ({
  apiVersion: "v1",
  kind: "Node",
  metadata: { name, ...more },
  spec,
});
const newCluster = () => new MemoryCluster(new ManualClock());

describe("the in-memory cluster", () => {
  it("counts a generation for each change of spec, and no version for a write that changes nothing", async () => {
    const cluster = newCluster();
    const first = await cluster.apply(node("a"));
    expect(await cluster.apply(node("a"))).toBe(first);
    await cluster.updateStatus<"Node">({ ...first, status: { allocatable: { cpu: "1" } } });
    expect(await cluster.apply(node("a", { unschedulable: true }))).toMatchObject({
      metadata: { uid: first.metadata.uid, generation: 2 },
      status: { allocatable: { cpu: "1" } },
    });
  });

  it("turns down a stale write and a taken name", async () => {
    const cluster = newCluster();
    const stale = await cluster.create(node("a"));
    await cluster.apply(node("a", { unschedulable: true }));
    await expect(cluster.updateStatus<"Node">({ ...stale, status: {} })).rejects.toThrow(ConflictError);
    await expect(cluster.create(node("a"))).rejects.toThrow(ConflictError);
  });

  it("keeps an object until its finalizers are gone, and then deletes what it owns", async () => {
    const cluster = newCluster();
    const owner = await cluster.create(node("owner"));
    await cluster.create(node("child", {}, { ownerReferences: ownerReferencesTo(owner) }));
    await cluster.setFinalizers(owner, ["hold"]);
    await cluster.delete(owner);
    const [deleting] = cluster.list("Node");
    expect([deleting?.metadata.deletionTimestamp, cluster.list("Node").length]).toEqual([
      "2030-01-01T00:00:00.000Z",
      2,
    ]);
    await cluster.setFinalizers(deleting ?? owner, []);
    expect(cluster.list("Node")).toEqual([]);
  });

  it("does not delete a successor of the same name", async () => {
    const cluster = newCluster();
    const old = await cluster.create(node("a"));
    await cluster.delete(old);
    await cluster.create(node("a"));
    await cluster.delete(old);
    expect(cluster.list("Node")).toHaveLength(1);
  });

  it("refuses a change to what is immutable", async () => {
    const cluster = newCluster();
    const apply = (to: string) =>
      cluster.apply({
        apiVersion,
        kind: "LayoutSwitch",
        metadata: { name: "s" },
        spec: layoutSwitchDefinition.spec.parse({ service: "demo", to }),
      });
    await apply("tp");
    await apply("tp");
    await expect(apply("ep")).rejects.toThrow(new RejectedError("a LayoutSwitch cannot be changed; create another"));
  });
});
