import { describe, expect, it } from "vitest";
import { defaultStrategy } from "../../controllers/layout-switch/strategy.js";
import { observe } from "../../src/policy/index.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Layout, Strategy } from "../../src/protocol/unit.js";
import { at } from "../../src/support/collections.js";
import { configOf } from "./fake-pods.js";
import { World } from "./world.js";

async function serving(nodes: number, spec: object = {}, strategies: Strategy[] = ["surge", "sleep", "restart"]) {
  const world = await World.create(nodes);
  world.engines.capabilities = { ...world.engines.capabilities, strategies, resizes: false };
  await world.applyService({ engine: "vllm", layout: "ep", ...spec });
  await world.untilReady();
  return world;
}

const untilFree = (world: World, nodes: number) =>
  world.until(() => expect(world.get("GPUPool", "gpus").status?.freeNodes).toBe(nodes));

const slowly = (slow: string) => (operation: string) => (operation === slow ? 5000 : undefined);

describe("the pod of an external engine", () => {
  it("runs the stock image, with the agent that an init container copies in", async () => {
    const spec = {
      engineArgs: ["--max-model-len", "4096"],
      layoutArgs: { ep: ["--enable-dbo"] },
      switchStrategy: "sleep",
    };
    const pod = (await serving(2, spec)).pod(0);
    expect(pod.spec.initContainers).toMatchObject([{ image: "moeshift:1", args: ["install-agent", "/opt/moeshift"] }]);
    expect(pod.spec.containers).toMatchObject([
      {
        image: expect.stringMatching(/^vllm\/vllm-openai:v\d/),
        command: ["/opt/moeshift/bin/node", "/opt/moeshift/dist/src/cli/main.js"],
        args: ["agent"],
        resources: { limits: { "nvidia.com/gpu": "2" } },
      },
    ]);
    expect(configOf(pod).engine).toMatchObject({
      args: spec.engineArgs,
      layoutArgs: spec.layoutArgs,
      platform: "cuda",
      strategy: "sleep",
    });
  });

  it("has the end of its engine's log in the status", async () => {
    const world = await serving(2);
    world.agent(1).listener.failed(new Error("vLLM in ep exited with code 1"));
    await world.until(() =>
      expect(world.unit()).toMatchObject({ phase: "Serving", lastFailure: "vLLM in ep exited with code 1" }),
    );
  });
});

describe("a switch that names no strategy", () => {
  it.each<[string, number, object, Strategy[] | undefined]>([
    ["surge", 4, {}, undefined],
    ["sleep", 3, {}, undefined],
    ["sleep", 4, {}, ["sleep", "surge", "restart"]],
    ["restart", 4, { switchStrategy: "restart" }, undefined],
  ])("goes by %s on %i nodes with %j", async (strategy, nodes, spec, strategies) => {
    const world = await serving(nodes, spec, strategies);
    await world.requestSwitch("s", { to: "tp" });
    expect((await world.untilSwitch("s", "Succeeded"))?.plan?.strategy).toBe(strategy);
  });

  it("fails if the service is pinned to surge and the pool has no room", async () => {
    const world = await serving(3, { switchStrategy: "surge" });
    await world.requestSwitch("s", { to: "tp" });
    expect((await world.untilSwitch("s", "Failed"))?.message).toBe(
      "it needs 2 more of the pool's nodes, and 1 are free",
    );
  });
});

describe("reshard", () => {
  const pinned = { switchStrategy: "reshard" };
  const offered: Strategy[] = ["reshard", "surge", "restart"];
  const limitation = "vLLM cannot switch by reshard: the plugin does not know this expert back end";

  async function servingWith(nodes: number, spec: object, strategies: Strategy[]) {
    const world = await serving(nodes, spec, strategies);
    world.engines.capabilities.layouts = ["ep", "tp", "cp"];
    world.engines.capabilities.limitations = strategies.includes("reshard") ? [] : ["another matter", limitation];
    await world.clock.advance(1000);
    return world;
  }

  it("is what a pinned service takes, and it claims no spare node", async () => {
    const world = await servingWith(4, pinned, offered);
    const spares: string[] = [];
    world.cluster.watch("MoEService", () => spares.push(...(world.unit().spareNodes ?? [])));
    await world.requestSwitch("s", { to: "tp" });
    const status = await world.untilSwitch("s", "Succeeded");
    expect([status?.plan?.strategy, status?.fallbackReason, spares]).toEqual(["reshard", undefined, []]);
  });

  it.each([
    ["surge", 4],
    ["restart", 2],
  ])("falls back on %s on %i nodes when it is not offered, and says why", async (strategy, nodes) => {
    const world = await servingWith(nodes, pinned, ["surge", "restart"]);
    await world.requestSwitch("s", { to: "tp" });
    expect(await world.untilSwitch("s", "Succeeded")).toMatchObject({
      plan: { strategy },
      fallbackReason: limitation,
      conditions: [{ message: `unit 0: ep to tp by ${strategy}, since ${limitation}` }],
    });
  });

  it("gives way to another strategy, though not surge, to and from cp", async () => {
    const world = await servingWith(4, pinned, offered);
    for (const to of ["cp", "tp"]) {
      await world.requestSwitch(to, { to });
      expect(await world.untilSwitch(to, "Succeeded")).toMatchObject({
        plan: { strategy: "restart" },
        fallbackReason: "reshard switches only between ep and tp",
      });
    }
  });

  it("is no fallback's reason when the switch names another strategy", async () => {
    const world = await servingWith(4, pinned, offered);
    await world.requestSwitch("s", { to: "tp", strategy: "surge" });
    const status = await world.untilSwitch("s", "Succeeded");
    expect([status?.plan?.strategy, status?.fallbackReason]).toEqual(["surge", undefined]);
  });

  it.each<[string, object, Strategy[], Layout]>([
    [limitation, pinned, ["surge", "restart"], "tp"],
    ["only between ep and tp", pinned, offered, "cp"],
    ["`switchStrategy: reshard`", {}, ["surge", "restart"], "tp"],
  ])("is refused to a switch that names it: %s", async (reason, spec, strategies, to) => {
    const world = await servingWith(4, spec, strategies);
    await world.requestSwitch("s", { to, strategy: "reshard" });
    expect((await world.untilSwitch("s", "Failed"))?.message).toContain(reason);
    expect(world.served()).toEqual(["ep", "ep"]);
  });

  it("needs every member, and the fallback suits the one that is least ready", () => {
    const member = (...strategies: Strategy[]) => ({ capabilities: { strategies, limitations: [] } }) as AgentReport;
    const members = [member("reshard", "sleep", "surge"), member("surge", "sleep")];
    expect(defaultStrategy({ switchStrategy: "reshard" }, members, 2)).toBe("surge");
  });
});

describe("a surge", () => {
  it.each(["nothing", "a restart of the operator", "the deletion of its LayoutSwitch"])(
    "moves the unit to spare nodes and gives the old ones back, through %s",
    async (event) => {
      const world = await serving(4);
      world.engines.script = slowly("commit");
      await world.requestSwitch("s", { to: "tp" });
      await world.untilSwitch("s", "Committing");
      await world.clock.advance(100);
      expect(world.unit()).toMatchObject({ nodes: ["node-0", "node-1"], spareNodes: ["node-2", "node-3"] });
      await untilFree(world, 0);
      if (event.includes("operator")) await world.stopOperator().then(() => world.startOperator());
      if (event.includes("deletion")) await world.cluster.delete(world.get("LayoutSwitch", "s"));
      await world.until(() => expect(world.served()).toEqual(["tp", "tp"]));
      await world.until(() => expect(world.unit()).toMatchObject({ phase: "Serving", nodes: ["node-2", "node-3"] }));
      await untilFree(world, 2);
      expect(world.loads()).toEqual([1]);
    },
  );

  it("that loses a spare pod leaves the unit as it was, and the pool too", async () => {
    const world = await serving(4);
    world.engines.script = slowly("prepare");
    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", "Preparing");
    await world.cluster.delete(
      at(
        world.pods().filter((pod) => configOf(pod).host === "node-3"),
        0,
      ),
    );
    await world.untilSwitch("s", "Failed");
    await world.until(() => expect(world.served()).toEqual(["ep", "ep"]));
    await untilFree(world, 2);
    expect(world.loads()).toEqual([1]);
  });
});

describe("the policy", () => {
  const timing = (strategy: Strategy, ms: number) =>
    ({ from: "ep", to: "tp", strategy, totalMs: ms, pauseMs: ms }) as const;

  it.each([
    ["sleep", 1],
    ["restart", 0],
  ] as const)("weighs a tail of a minute or two against a %s, and makes %i switches", async (strategy, count) => {
    const world = await serving(2, { layout: "auto", switchStrategy: strategy });
    const probes = (layout: Layout, stepMs: number) =>
      [1, 64].map((batch) => ({ layout, nodes: 2, batch, contextTokens: 100, stepMs, source: "probe" }));
    Object.assign(world.engines.signals, {
      ...{ running: 1, contextTokens: 4000, generatedTokens: 4000, budgetTokens: 4000 },
      steps: [...probes("ep", 30), ...probes("tp", 10)],
      switches: [timing("sleep", 11_000), timing("restart", 97_000)],
    });
    await world.clock.advance(30_000);
    expect(world.cluster.list("LayoutSwitch")).toHaveLength(count);
  });

  it("sees the cost of the strategy that would be used, and no layout that failed lately", async () => {
    const world = await serving(2, { nodesPerUnit: 1 });
    world.engines.signals.switches = [timing("sleep", 11_000), timing("restart", 97_000)];
    world.engines.capabilities.avoids = ["tp"];
    const unit = { unit: 0, layout: "ep", nodes: 1, phase: "serving", strategy: "sleep" } as const;
    expect(observe(0, [unit], [{ report: world.agent(0).report(), atMs: 0 }], []).units).toMatchObject([
      { layouts: ["ep"], signals: { switches: [timing("sleep", 11_000)] } },
    ]);
  });

  it("starts a unit in tp once ep has failed to load", async () => {
    const world = await World.create(2);
    world.engines.script = () => {
      if (world.unit().layout !== "ep") return undefined;
      world.engines.capabilities.avoids = ["ep"];
      return new Error("vLLM in ep exited with code 1");
    };
    await world.applyService({ engine: "vllm" });
    await world.untilReady();
    expect(world.served()).toEqual(["tp", "tp"]);
  });
});
