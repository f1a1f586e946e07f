import { afterAll, beforeAll, expect, it, vi } from "vitest";
import { apiVersion, conditionOf, connect } from "../../src/index.js";
import { cluster } from "./support/cluster.js";
import { ensureInstalled, wipe } from "./support/release.js";
import { Team } from "./support/team.js";

const team = new Team("client");
beforeAll(async () => {
  vi.stubEnv("KUBECONFIG", cluster.environment.KUBECONFIG);
  await wipe();
  await team.setUp(0);
});
afterAll(() => team.tearDown());

it("the package's client creates, awaits and deletes resources, and tells one refusal from another", async () => {
  const client = await connect({ namespace: team.name });
  await expect(client.get("MoEService", "demo")).rejects.toThrow("CRDs are not installed");
  await ensureInstalled();
  expect(await client.get("MoEService", "demo")).toBeUndefined();

  const spec = { pool: "absent", model: { path: "/model" } };
  const manifest = { apiVersion, kind: "MoEService", metadata: { name: "demo" }, spec } as const;
  expect(await client.create(manifest)).toMatchObject({ metadata: { namespace: team.name }, spec: { layout: "auto" } });
  await expect(client.create(manifest)).rejects.toMatchObject({ status: 409 });
  await expect(client.create({ ...manifest, metadata: { name: "a.b" } })).rejects.toMatchObject({ status: 422 });
  const elsewhere = client.create({ ...manifest, metadata: { name: "demo", namespace: "absent" } });
  await expect(elsewhere).rejects.toThrow('namespaces "absent" not found');

  const judged = await client.waitFor("MoEService", "demo", (one) => !!conditionOf(one, "Ready"), {
    timeoutMs: 300_000,
  });
  expect(conditionOf(judged, "Ready").reason).toBe("PoolNotFound");
  await client.delete("MoEService", judged.metadata);
  await team.expectGone("demo");
  await client.delete("MoEService", "demo");
  expect(await client.list("MoEService")).toEqual([]);
});
