import { afterAll, beforeAll, expect, it } from "vitest";
import { conditionOf, kubectl, soon } from "./support/cluster.js";
import { ensureInstalled } from "./support/release.js";
import { Team } from "./support/team.js";

const team = new Team("pools");
const gpus = (count: number) => ({ "nvidia.com/gpu": `${count}` });
const poolStatus = async () => JSON.parse(await kubectl(`get gpupool ${team.name} -o json`)).status;

/** Placement is under test, so these pods get an image that cannot start. */
const service = (name: string, spec = {}) =>
  team.service(name, { nodesPerUnit: 2, image: "idle:0", model: { path: "/model" }, ...spec });

beforeAll(async () => {
  await ensureInstalled();
  await team.setUp(3, { devices: gpus(8) });
});
afterAll(() => team.tearDown());

it("counts only matching, schedulable nodes that have the devices", async () => {
  await team.addNode(team.name, gpus(4));
  await team.addNode("elsewhere", gpus(8));
  await kubectl(`cordon ${await team.addNode(team.name, gpus(8))}`);
  await kubectl(`taint node ${await team.addNode(team.name, gpus(8))} reserved:NoSchedule`);
  await team.apply(team.pool({ accelerator: "H200", devicesPerNode: 8 }));
  await soon(async () => expect(await poolStatus()).toMatchObject({ nodes: 3, freeNodes: 3, devices: 24 }));
});

it("gives one of two rivals a whole unit, and the other nothing until the first has gone", async () => {
  await team.apply([service("red"), service("blue")]);
  const [winner] = await soon(async () => {
    const { holders } = await poolStatus();
    expect(holders).toMatchObject([{ namespace: team.name, nodes: [expect.any(String), expect.any(String)] }]);
    return holders;
  });
  const loser = winner.service === "red" ? "blue" : "red";
  const waiting = await team.ready(loser, { reason: "NotEnoughNodes" });
  expect(conditionOf(waiting, "Ready").message).toMatch(/needs 2 .* 1 /);
  expect(await team.pods("agent", loser)).toEqual([]);

  const expectScheduled = (name: string) =>
    soon(async () => {
      const placed = { nodeName: expect.any(String), containers: [{ resources: { limits: gpus(8) } }] };
      expect((await team.pods("agent", name)).map(({ spec }) => spec)).toMatchObject([placed, placed]);
    });
  await expectScheduled(winner.service);
  await team.kubectl(`delete moe ${winner.service}`);
  await expectScheduled(loser);
  await team.kubectl(`delete moe ${loser}`);
});

it("shows the API server's reason for refusing a pod template", async () => {
  await team.apply(service("unsafe", { podTemplate: { spec: { hostNetwork: true } } }));
  await team.ready("unsafe", { reason: "Refused", message: expect.stringContaining("violates PodSecurity") });
  await team.kubectl("delete moe unsafe");
  await team.expectGone("unsafe");
});

it("leaves alone a user's Service of the same name", async () => {
  await team.kubectl("create service clusterip taken --tcp 80");
  await team.apply(service("taken"));
  await team.ready("taken", { reason: "Refused", message: expect.stringContaining("Service taken already exists") });
  await team.kubectl("delete moe taken");
  expect(await team.kubectl("get service taken -o jsonpath={.spec.ports[*].port}")).toBe("80");
});
