import { describe, expect, it } from "vitest";
import { RolledBack } from "../../src/protocol/engine.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { every } from "../../src/support/clock.js";
import { InputError } from "../../src/support/errors.js";
import { configOf } from "./fake-pods.js";
import { World } from "./world.js";

const subjects = new Subjects({ namespace: "default", name: "demo" });
const twoUnits = { units: { min: 2, max: 2 } };
const controls = (world: World) => world.get("MoEService", "demo").status?.controls;
const agents = (world: World) => [...world.kubelet.agents.values()];
const folders = (world: World) => agents(world).map(({ folder }) => folder);
let requests = 0;

/** Asks as a gateway does. The function that it returns waits for the outcome. */
function ask(world: World, change: object) {
  const id = `request-${++requests}`;
  const say = () => world.bus.publish(subjects.controlRequests, { id, change } as never);
  say();
  const stop = every(world.clock, 500, say);
  const outcome = () => controls(world)?.outcomes.find((one) => one.id === id);
  return async (limitMs?: number) => {
    await world.until(() => expect(outcome()).toBeDefined(), limitMs);
    stop();
    return outcome();
  };
}

const update = (world: World, version: string) => ask(world, { type: "update", version, path: `/models/${version}` });

describe("a weight update", () => {
  it("is applied nowhere until every unit has staged it", async () => {
    const world = await World.serving(twoUnits, 4);
    world.engines.script = (operation, { unit }) => (operation === "stage" && unit === 1 ? 3000 : undefined);
    const outcome = update(world, "v2");
    await world.clock.advance(2500);
    expect(agents(world).flatMap(({ calls }) => calls)).not.toContain("apply");
    expect(await outcome()).toMatchObject({ version: "v2" });
    expect(folders(world)).toEqual(Array(4).fill("/models/v2"));
    await world.clock.advance(1000);
    world.writes.length = 0;
    await world.clock.advance(5000);
    expect(world.writes).toEqual([]);
  });

  it("that one node refuses changes nothing, and the next one works", async () => {
    const world = await World.serving(twoUnits, 4);
    const fault = new InputError("a shard is cut short");
    world.engines.script = (operation, { unit, slot }) =>
      operation === "stage" && unit + slot === 2 ? fault : undefined;
    expect(await update(world, "bad")()).toMatchObject({
      error: "unit 1 node 1: a shard is cut short",
      permanent: true,
    });
    expect([controls(world)?.weights, ...folders(world)]).toEqual(Array(5).fill(undefined));
    world.engines.script = () => undefined;
    expect(await update(world, "v2")()).toMatchObject({ version: "v2" });
  });

  it.each([new RolledBack("no"), new Error("the engine died")])(
    "is undone everywhere after %s in one unit",
    async (fault) => {
      const world = await World.serving(twoUnits, 4);
      await update(world, "v1")();
      world.engines.script = (operation, { unit }) => (operation === "apply" && unit === 1 ? fault : undefined);
      expect((await update(world, "v2")())?.error).toContain(fault.message);
      await world.clock.advance(500);
      await world.untilReady();
      expect(folders(world)).toEqual(Array(4).fill("/models/v1"));
      expect(controls(world)?.weights?.version).toBe("v1");
    },
  );

  it("waits for a switch that is under way, and holds back the next", async () => {
    const world = await World.serving();
    world.engines.script = (operation) => (operation === "prepare" || operation === "stage" ? 2000 : undefined);
    await world.requestSwitch("first", { to: "tp" });
    await world.untilSwitch("first", "Preparing");
    const outcome = update(world, "v2");
    await world.requestSwitch("second", { to: "ep" });
    await outcome();
    await world.untilSwitch("second", "Succeeded");
    expect(world.agent(0).calls).toEqual(["load", "prepare", "commit", "stage", "apply", "prepare", "commit"]);
  });

  it("is finished by the next operator, and two at once take turns", async () => {
    const world = await World.serving();
    world.engines.script = () => 1000;
    const outcomes = [update(world, "v2"), update(world, "v3")];
    await world.clock.advance(500);
    await world.stopOperator();
    await world.clock.advance(3000);
    world.startOperator();
    for (const outcome of outcomes) expect((await outcome())?.error).toBeUndefined();
    expect(folders(world)).toEqual(["/models/v3", "/models/v3"]);
  });
});

describe("an operator that was lost before it could confirm an update", () => {
  async function applied() {
    const world = await World.serving();
    const outcome = update(world, "v2");
    await world.until(() => expect(world.agent(0).calls).toContain("apply"));
    await world.stopOperator();
    await world.clock.advance(1000);
    return { world, outcome };
  }

  it("leaves agents that take only the work that a gateway vouches for", async () => {
    const { world } = await applied();
    const { instance, controls } = world.agent(0).report();
    const refused: string[] = [];
    world.bus.subscribe(subjects.output("g"), (output) => {
      if (output.type === "refused") refused.push(output.refusals[0].id);
    });
    for (const [id, unconfirmedSerial] of [["g:1"], ["g:2", controls?.incomingSerial], ["g:3", 7]]) {
      world.bus.publish(subjects.generations(instance), { id, unconfirmedSerial } as never);
    }
    await world.clock.advance(50);
    expect(refused).toEqual(["g:1", "g:3"]);
  });

  it("confirms it on its return, however late", async () => {
    const { world, outcome } = await applied();
    await world.clock.advance(610_000);
    world.startOperator();
    expect(await outcome()).toMatchObject({ version: "v2" });
  });

  it("lets nothing fail it once a gateway has gone ahead with it", async () => {
    const { world, outcome } = await applied();
    const report = { instance: "g", tiers: [], unconfirmedSerial: 1 };
    every(world.clock, 250, () => world.bus.publish(subjects.gatewayReports, report));
    await world.cluster.delete(world.pod(1));
    world.engines.script = (operation) => (operation === "stage" ? new Error("the folder is out of reach") : undefined);
    world.startOperator();
    expect(await outcome()).toMatchObject({ version: "v2" });
    world.engines.script = () => undefined;
    await world.until(() => expect(folders(world)).toEqual(["/models/v2", "/models/v2"]));
  });
});

describe("after an update", () => {
  it("a replaced agent, a node that joins and a new unit all get the new weights", async () => {
    const world = await World.serving({}, 6);
    await update(world, "v2")();
    await world.cluster.delete(world.pod(1));
    await world.until(() => expect(world.loads()).toHaveLength(2));
    await world.untilReady();
    expect(folders(world)).toEqual(["/models/v2", "/models/v2"]);
    await world.applyService({ ...twoUnits, nodesPerUnit: 3 });
    await world.untilReady();
    expect(agents(world).map((agent) => agent.report().weights?.version)).toEqual(Array(6).fill("v2"));
    expect(world.agent(2).calls).toEqual(["prepare", "commit"]);
    expect(world.agent(0, 1).folder).toBe("/models/v2");
  });

  it("a unit that cannot get the weights refuses work, says so, and tries again", async () => {
    const world = await World.serving();
    await ask(world, { type: "update", version: "v2", offer: "step-2" })();
    world.engines.script = (operation) => (operation === "stage" ? new Error("the trainer is gone") : undefined);
    await world.cluster.delete(world.pod(1));
    await world.until(() => expect(world.condition("Ready")?.message).toContain("weights v2: the trainer is gone"));
    const output: unknown[] = [];
    world.bus.subscribe(subjects.output("g"), (message) => output.push(message));
    world.bus.publish(subjects.generations(world.agent(0).report().instance), { id: "g:1" } as never);
    await world.clock.advance(50);
    expect(output).toMatchObject([{ type: "refused", refusals: [{ retry: true }] }]);
    world.engines.script = () => undefined;
    await world.untilReady();
    expect(world.agent(1).report().weights?.version).toBe("v2");
  });

  it("another spec.model is version 0 again", async () => {
    const world = await World.serving();
    await update(world, "v2")();
    await world.applyService({ model: { path: "/models/other" } });
    await world.untilReady("demo", 120_000);
    expect([controls(world)?.weights, ...folders(world)]).toEqual([undefined, undefined, undefined]);
  });
});

it("tells a pause to an agent that missed it", async () => {
  const world = await World.serving();
  world.agent(1).mute = true;
  await ask(world, { type: "pause", mode: "keep" })();
  world.agent(1).mute = false;
  await world.until(() => expect(world.agent(1).report().controls?.paused).toBe("keep"));
});

const mounted = { spec: { containers: [{ name: "agent", volumeMounts: [{ name: "nfs", mountPath: "/models" }] }] } };

it.each([
  [{ model: { claimName: "models", path: "base" } }, "/mnt/model"],
  [{ podTemplate: mounted }, "/models"],
  [{}, "/models/m"],
])("confines the updates of %j to %s", async (spec, volumePath) => {
  expect(configOf((await World.serving(spec)).pod(0))).toMatchObject({ volumePath });
});
