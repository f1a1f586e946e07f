import { describe, expect, it } from "vitest";
import { RolledBack } from "../../src/protocol/engine.js";
import { range } from "../../src/support/collections.js";
import { World } from "./world.js";

const slow = (slowOperation: string, ms: number) => (operation: string) =>
  operation === slowOperation ? ms : undefined;

describe("a switch", () => {
  it("goes through its phases, and adds up the agents' costs", async () => {
    const world = await World.serving({ layout: "ep" });
    const phases = new Set();
    world.cluster.watch("LayoutSwitch", (request) => phases.add(request?.status?.phase));
    await world.requestSwitch("s", { to: "tp", reason: "a test" });
    expect(await world.untilSwitch("s", "Succeeded")).toMatchObject({
      from: "ep",
      reason: "a test",
      plan: { strategy: "overlapped", to: { epoch: 2 } },
      seconds: 0.2,
      pauseMs: 1,
      bytesMoved: 208,
      weightBytesBetweenNodes: 128,
      requestsMoved: 2,
      tokensRecomputed: 6,
    });
    expect([...phases]).toEqual([undefined, "Preparing", "Committing", "Succeeded"]);
    expect(world.condition("Ready")?.status).toBe("True");
  });

  it("made by hand holds under a fixed layout until that field changes", async () => {
    const world = await World.serving({ layout: "ep" });
    await world.requestSwitch("s", { to: "tp" });
    await world.applyService({ layout: "ep", switchHistoryLimit: 5 });
    await world.clock.advance(60_000);
    expect(world.served()).toEqual(["tp", "tp"]);
    await world.applyService({ layout: "tp" });
    await world.untilReady();
    await world.applyService({ layout: "ep" });
    await world.untilReady();
    expect(world.served()).toEqual(["ep", "ep"]);
    expect(world.cluster.list("LayoutSwitch")).toHaveLength(2);
  });

  it("waits for earlier ones, and old ones are pruned", async () => {
    const world = await World.serving({ switchHistoryLimit: 2 });
    for (const index of range(4)) await world.requestSwitch(`s${index}`, { to: index % 2 ? "ep" : "tp" });
    await world.clock.advance(50);
    expect(world.get("LayoutSwitch", "s3").status).toMatchObject({ phase: "Pending", message: "waiting for s0" });
    await world.untilSwitch("s3", "Succeeded");
    expect(world.cluster.list("LayoutSwitch").map(({ status }) => status?.plan?.to.epoch)).toEqual([4, 5]);
  });

  it("to the present layout succeeds with nothing to do", async () => {
    const world = await World.serving();
    await world.requestSwitch("s", { to: "ep" });
    expect((await world.untilSwitch("s", "Succeeded"))?.message).toBe("unit 0 was already in ep");
  });

  it("uses the strategy that it pins", async () => {
    const world = await World.serving();
    await world.requestSwitch("s", { to: "tp", strategy: "inPlace" });
    expect((await world.untilSwitch("s", "Succeeded"))?.plan?.strategy).toBe("inPlace");
  });

  it.each([
    [{ to: "cp" }, "the engine cannot serve cp, only ep or tp"],
    [{ to: "tp", strategy: "sleep" }, "the engine cannot switch by sleep; it allows overlapped or inPlace"],
    [{ to: "tp", unit: 3 }, "service demo has no unit 3"],
    [{ to: "tp", service: "nobody" }, "there is no service nobody"],
    [{ to: "ep", nodes: 3 }, "it needs 1 more of the pool's nodes, and 0 are free"],
  ])("%j is refused before any agent is told", async (spec, message) => {
    const world = await World.serving();
    world.commands.length = 0;
    await world.requestSwitch("s", spec);
    expect((await world.untilSwitch("s", "Failed"))?.message).toBe(message);
    expect(world.commands).toEqual([]);
  });

  it("survives the loss of two commands in three", async () => {
    const world = await World.serving();
    let sent = 0;
    world.bus.loses = (subject) => subject.endsWith(".commands") && ++sent % 3 !== 0;
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", "Succeeded");
    expect(world.agent(0).calls).toEqual(["load", "prepare", "commit"]);
  });
});

describe("a switch that fails", () => {
  const expectOneLayout = async (world: World, layout: string, loads: number[]) => {
    world.engines.script = () => undefined;
    await world.until(() => expect(world.unit()).toMatchObject({ phase: "Serving", layout }));
    await world.clock.advance(2000);
    expect([world.served(), world.loads()]).toEqual([[layout, layout], loads]);
    for (const slot of [0, 1]) expect(world.agent(slot).report().switch?.phase ?? "").not.toMatch(/^prepar|committing/);
  };

  it("while preparing is aborted, and its epoch is not used again", async () => {
    const world = await World.serving();
    world.engines.script = (_, { slot }) => (slot === 1 ? new Error("no room") : undefined);
    await world.requestSwitch("s", { to: "tp" });
    expect((await world.untilSwitch("s", "Failed"))?.message).toBe("node 1: no room");
    await expectOneLayout(world, "ep", [1]);
    await world.cluster.delete(world.get("LayoutSwitch", "s"));
    await world.requestSwitch("again", { to: "tp" });
    expect((await world.untilSwitch("again", "Succeeded"))?.plan?.to.epoch).toBe(3);
  });

  it("by its deadline is aborted", async () => {
    const world = await World.serving();
    world.engines.script = (_, { slot }) => (slot === 1 ? 600_000 : undefined);
    await world.requestSwitch("s", { to: "tp", timeout: "5s" });
    expect((await world.untilSwitch("s", "Failed"))?.message).toBe("timed out while node 1 prepared");
    await expectOneLayout(world, "ep", [1]);
  });

  it("and rolls back needs no reload", async () => {
    const world = await World.serving();
    world.engines.script = (operation) => (operation === "commit" ? new RolledBack("tp died") : undefined);
    await world.requestSwitch("s", { to: "tp" });
    expect((await world.untilSwitch("s", "Failed"))?.message).toBe("node 0: tp died");
    await expectOneLayout(world, "ep", [1]);
  });

  it("on one node after another has committed ends in a reload", async () => {
    const world = await World.serving();
    world.engines.script = (operation, { slot }) =>
      operation === "commit" && slot === 1 ? new RolledBack("no") : undefined;
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", "Failed");
    await expectOneLayout(world, "ep", [1, 3]);
  });

  it("because a pod is lost in the commit ends in a reload", async () => {
    const world = await World.serving();
    world.engines.script = slow("commit", 600_000);
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", "Committing");
    await world.cluster.delete(world.pod(0));
    expect((await world.untilSwitch("s", "Failed"))?.message).toBe("the agent of node 0 was lost");
    await expectOneLayout(world, "ep", [1, 3]);
  });

  it("because its commit hangs ends in a reload", async () => {
    const world = await World.serving();
    world.engines.script = slow("commit", 600_000);
    await world.requestSwitch("s", { to: "tp", timeout: "1s" });
    await world.untilSwitch("s", "Failed", 70_000);
    await expectOneLayout(world, "ep", [1, 3]);
  });

  it.each([
    ["Preparing", "prepare", "ep"],
    ["Committing", "commit", "tp"],
  ])("because it is deleted while %s leaves one layout", async (phase, operation, layout) => {
    const world = await World.serving();
    world.engines.script = slow(operation, 3000);
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", phase);
    await world.cluster.delete(world.get("LayoutSwitch", "s"));
    await expectOneLayout(world, layout, [1]);
  });
});

describe("a restarted operator", () => {
  it.each([
    ["Preparing", "prepare"],
    ["Committing", "commit"],
  ])("finishes a switch that was %s", async (phase, operation) => {
    const world = await World.serving();
    world.engines.script = slow(operation, 1000);
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", phase);
    await world.stopOperator();
    await world.clock.advance(20_000);
    world.startOperator();
    await world.untilSwitch("s", "Succeeded");
    await world.clock.advance(100);
    expect([world.unit().layout, world.served(), world.loads()]).toEqual(["tp", ["tp", "tp"], [1]]);
  });
});

describe("a switch of node count", () => {
  it("grows from peers and shrinks again, giving the node back", async () => {
    const world = await World.serving({}, 3);
    await world.requestSwitch("grow", { to: "ep", nodes: 3 });
    await world.untilSwitch("grow", "Succeeded");
    expect(world.agent(2).calls).toEqual(["prepare", "commit"]);
    await world.requestSwitch("shrink", { to: "tp", nodes: 1 });
    await world.untilSwitch("shrink", "Succeeded");
    await world.clock.advance(500);
    expect([world.served(), world.loads(), world.get("GPUPool", "gpus").status?.freeNodes]).toEqual([["tp"], [1], 2]);
  });

  it.each([false, true])(
    "fails when the joiner stops before the commit, and then works (restart: %s)",
    async (restart) => {
      const world = await World.serving({}, 3);
      world.engines.script = (_, { slot }) => (slot === 0 ? 60_000 : undefined);
      await world.requestSwitch("first", { to: "ep", nodes: 3 });
      await world.until(() => expect(world.agent(2).report().switch?.phase).toBe("prepared"));
      if (restart) await world.stopOperator();
      world.kubelet.stop(world.pod(2));
      if (restart) world.startOperator();
      expect((await world.untilSwitch("first", "Failed"))?.message).toBe("the agent of node 2 was lost");
      await world.clock.advance(500);
      expect([world.served(), world.unit().nodes, world.unit().phase]).toEqual([
        ["ep", "ep"],
        ["node-0", "node-1"],
        "Serving",
      ]);

      world.engines.script = () => undefined;
      await world.requestSwitch("second", { to: "ep", nodes: 3 });
      await world.untilSwitch("second", "Succeeded");
      expect([world.served(), world.loads()]).toEqual([["ep", "ep", "ep"], [1]]);
    },
  );
});
