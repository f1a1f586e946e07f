import { afterAll, beforeAll, expect, it } from "vitest";
import { cluster, incarnations, kubectl, signalPod, soon } from "./support/cluster.js";
import { streamTokens, underLoad } from "./support/load.js";
import { ensureInstalled } from "./support/release.js";
import { Team } from "./support/team.js";

const team = new Team("lifecycle");
const deploy = (spec = {}) => team.apply(team.service("demo", { nodesPerUnit: 2, ...spec }));
const unit = async () => (await team.get("moeservices", "demo")).status.units[0];
let url: string;

beforeAll(async () => {
  await ensureInstalled();
  await team.setUp(2);
  await team.apply(team.pool());
  await deploy();
  await team.ready("demo");
  url = await team.urlOf("demo");
});
afterAll(() => team.tearDown());

it("makes a lost pod again under its name, and reloads the unit once", async () => {
  const [[lost, kept], { epoch }] = [await team.pods("agent"), await unit()];
  await underLoad(url, "demo", async () => {
    signalPod(lost, "SIGKILL");
    await team.kubectl(`delete pod ${lost.metadata.name} --force`);
    await soon(async () => expect(await unit()).toMatchObject({ phase: "Serving", epoch: epoch + 1 }));
  });
  const [replacement, ...others] = await team.pods("agent");
  expect(replacement.metadata.name).toBe(lost.metadata.name);
  expect(replacement.metadata.uid).not.toBe(lost.metadata.uid);
  expect(incarnations(others)).toEqual(incarnations([kept]));
  expect((await unit()).epoch).toBe(epoch + 1);
});

it("shows what blocks an update, and rolls it with no spare node and no lost token", async () => {
  await underLoad(url, "demo", async () => {
    await deploy({ image: "moeshift:missing" });
    await team.ready("demo", { status: "False", message: expect.stringContaining("moeshift:missing") });
    await deploy({ image: "moeshift:next" });
    await team.ready("demo");
  });
  expect((await team.pods("agent")).map(({ spec }) => spec.containers[0].image)).toEqual([
    "moeshift:next",
    "moeshift:next",
  ]);
});

it("moves off a cordoned node with no lost token, and lets only one agent be evicted at a time", async () => {
  await soon(async () => {
    const budget = await cluster.api.get(`/apis/policy/v1/namespaces/${team.name}/poddisruptionbudgets/demo-agents`);
    expect(budget.status).toMatchObject({ currentHealthy: 2, disruptionsAllowed: 1 });
  });
  const [cordoned, kept] = (await unit()).nodes;
  const spare = await team.addNode();
  await underLoad(url, "demo", async () => {
    await kubectl(`cordon ${cordoned}`);
    await soon(async () => expect(await unit()).toMatchObject({ phase: "Serving", nodes: [spare, kept] }));
  });
  expect((await team.events("Drained")).map(({ message }) => message).join()).toContain(cordoned);
});

it("rolls a changed gateway under load", async () => {
  const [old] = await team.pods("gateway");
  await underLoad(url, "demo", async () => {
    await deploy({ image: "moeshift:next", tiers: [{ name: "fast" }, { name: "slow" }] });
    await team.kubectl(`wait --for=delete pod/${old.metadata.name} --timeout=5m`);
  });
  expect(await streamTokens(url, "demo", { service_tier: "fast", max_tokens: 3 })).toHaveLength(3);
});

it("says why a pod fails at every start, and leaves the back-off to the kubelet", async () => {
  await deploy({ env: [{ name: "NODE_OPTIONS", value: "--no-such-flag" }] });
  await team.ready("demo", { status: "False", message: expect.stringContaining("--no-such-flag") });
  const restarted = (times: number) =>
    soon(async () => {
      const pods = await team.pods("agent");
      expect(pods.filter(({ status }) => status.containerStatuses[0].restartCount >= times)).toHaveLength(2);
      return pods.map(({ metadata }) => metadata.uid);
    });
  expect(await restarted(1)).toEqual(await restarted(3));
});
