import { expect, it, vi } from "vitest";
import type { PolicyAction } from "../../src/policy/index.js";
import { World } from "./world.js";

const orders = vi.hoisted((): PolicyAction[] => []);

vi.mock(import("../../src/policy/index.js"), async (original) => {
  const policy = await original();
  return { ...policy, decide: (...args) => ({ ...policy.decide(...args), actions: orders.splice(0) }) };
});

it("holds the policy's unit count through pending pods, stale signals and a restart", async () => {
  const world = await World.serving({ nodesPerUnit: 1, units: { min: 2, max: 4 } }, 4);
  world.startGateway();
  await world.clock.advance(1000);
  const counts = () => world.get("MoEService", "demo").status;
  world.kubelet.holds = () => ({ phase: "Pending" });
  orders.push({ type: "scale", cause: "ScaleUp", units: 4, reason: "demand", numbers: {} });
  await world.clock.advance(2000);
  expect(counts()).toMatchObject({ desiredReplicas: 4, replicas: 4, readyReplicas: 2 });
  expect(world.condition("Ready")?.status).toBe("True");

  await world.stopOperator();
  world.agent(0).mute = true;
  world.startOperator();
  await world.clock.advance(15_000);
  expect(counts()).toMatchObject({ desiredReplicas: 4, replicas: 4 });
  expect(world.condition("SignalsFresh")).toMatchObject({ status: "False", reason: "StaleSignals" });

  await world.applyService({ nodesPerUnit: 1, units: { min: 2, max: 3 } });
  await world.until(() => expect(counts()).toMatchObject({ desiredReplicas: 3, replicas: 3 }));
});
