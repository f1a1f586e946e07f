import { describe, expect, it } from "vitest";
import { observe } from "../../src/policy/index.js";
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

describe("the pod of an outside engine", () => {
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

  it("has its engine's last words in the status", async () => {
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
