import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { areaOf } from "../../../src/distributed/reshard/placement.js";
import { loadPointOf } from "../../../src/gateway/view/recorder.js";
import { historyMs, pointIntervalMs } from "../../../src/gateway/view/state.js";
import { outlineOf, rankShardOf, unitPanelsOf } from "../../../src/gateway/view/units.js";
import { parallelLayouts, weightPlacement } from "../../../src/model/layouts.js";
import { loadModelConfig } from "../../../src/model/parse-config.js";
import { tensorSpecsOf } from "../../../src/model/tensor-specs.js";
import { range } from "../../../src/support/collections.js";
import { World } from "../../controllers/world.js";
import { fixtureFolder } from "../../support/fixtures.js";
import { setStatus, subjects, viewOf } from "./support.js";

it.each(parallelLayouts)("the shards that the view draws in %s are those that the engine places", async (layout) => {
  const folder = fixtureFolder("qwen3-moe");
  const config = await loadModelConfig(folder);
  const model = outlineOf(JSON.parse(readFileSync(join(folder, "config.json"), "utf8")));
  const tensors = tensorSpecsOf(config).filter(({ layer }) => layer === config.moe.layers[0]);
  for (const [nodes, devices] of [
    [2, 2],
    [3, 1],
    [3, 4],
  ]) {
    const parallel = { layout, nodes, devices, nodeIndexes: range(nodes) };
    const placement = weightPlacement(config, parallel, tensors);
    for (const rank of range(nodes * devices)) {
      const { experts, slice, heads } = rankShardOf(model, parallel, rank);
      const boxOf = ({ name }) => placement.get(name).find((shard) => shard.rank === rank)?.box;
      const held = tensors.filter((tensor) => tensor.role === "expertUp" && boxOf(tensor));
      expect(held.map(({ expert }) => expert)).toEqual(range(experts[1]).slice(experts[0]));
      for (const tensor of held) expect(areaOf(boxOf(tensor))).toBe((tensor.rows * tensor.columns) / slice[1]);
      expect(boxOf(tensors.find(({ role }) => role === "query")).rows).toEqual(
        heads.map((head) => head * config.headDim),
      );
    }
  }
});

it("a tier's latency is the mean over gateways, each by its traffic", () => {
  const gateway = (active: number, timePerTokenMs?: number) => ({
    instance: "",
    tiers: [{ tier: "a", queued: 1, active: { 0: active }, arrivalsPerSecond: 0, timePerTokenMs }],
  });
  expect(
    loadPointOf(0, [{ name: "a" }, { name: "b" }], [], [gateway(3, 10), gateway(1, 50), gateway(9)]),
  ).toMatchObject({
    waiting: 3,
    timePerTokenMs: [20, null],
    timeToFirstTokenMs: [null, null],
  });
});

describe("the view's state", () => {
  it("follows a switch, in its shards, its samples and its list", async () => {
    const world = await World.serving({ layout: "ep" });
    world.engines.signals.running = 5;
    const view = await viewOf(world);
    const before = await view.look();
    expect(before.units[0].nodes[1].ranks[0]).toEqual({ rank: 2, experts: [64, 96], slice: [0, 1], heads: [0, 32] });
    expect(before.samples.at(-1).running).toEqual({ ep: 10 });

    await world.requestSwitch("s", { to: "tp", reason: "a test" });
    const { pauseMs } = await world.untilSwitch("s", "Succeeded");
    const after = await view.look(before.nowMs);
    expect(after.units[0].nodes[1].ranks[1]).toEqual({ rank: 3, experts: [0, 128], slice: [1, 2], heads: [16, 32] });
    expect(after.samples.at(-1).running).toEqual({ tp: 10 });
    expect(after.samples[0].atMs).toBeGreaterThan(before.nowMs);
    expect(after.digest.switches).toMatchObject([{ from: "ep", to: "tp", reason: "a test", pauseMs }]);
  });

  it("shows a vLLM unit through a switch by reshard", async () => {
    const world = await World.create(3);
    world.engines.capabilities = { ...world.engines.capabilities, strategies: ["reshard", "restart"] };
    await world.applyService({ engine: "vllm", switchStrategy: "reshard", layout: "ep", nodesPerUnit: 3 });
    await world.untilReady();
    world.engines.signals.running = 5;
    const view = await viewOf(world);
    const before = await view.look();
    const held = before.units[0].nodes.flatMap(({ ranks }) => ranks.map(({ experts: [start, end] }) => end - start));
    expect(held).toEqual([22, 22, 21, 21, 21, 21]);

    await world.requestSwitch("s", { to: "tp" });
    await world.untilSwitch("s", "Succeeded");
    const after = await view.look(before.nowMs);
    expect(after.units[0].nodes[2].ranks[1]).toEqual({ rank: 5, experts: [0, 128], slice: [1, 2], heads: [16, 32] });
    expect(after.samples.at(-1).running).toEqual({ tp: 15 });
    expect(after.digest.switches).toMatchObject([
      { strategy: "reshard", pauseMs: 1, bytesMoved: 312, requestsMoved: 3, tokensRecomputed: 9 },
    ]);
  });

  it("gives no count of sequences for a node whose requests go to another", async () => {
    const world = await World.serving();
    const report = world.agent(1).report();
    const [{ nodes }] = unitPanelsOf([report, { ...report, capabilities: { ...report.capabilities, fronts: 0 } }]);
    expect(nodes.map(({ sequences }) => sequences)).toEqual([0, undefined]);
  });

  it("has nothing of other services, of the spec's secrets or of any message", async () => {
    const world = await World.serving({ env: [{ name: "TOKEN", value: "private" }] });
    const job = { prompts: { path: "/private.jsonl" }, output: { path: "/private.out" } };
    await world.apply("RolloutJob", "own", { service: "demo", ...job });
    await world.apply("RolloutJob", "private", { service: "other", ...job });
    const { kind, apiVersion, spec } = world.get("RolloutJob", "own");
    await world.cluster.create({ kind, apiVersion, spec, metadata: { name: "private", namespace: "elsewhere" } });
    await setStatus(world, "RolloutJob", "own", { phase: "Failed", message: "line 2: a private prompt" });
    world.engines.script = (operation) => (operation === "prepare" ? new Error("a private log") : undefined);
    await world.requestSwitch("s", { to: "tp" });
    expect((await world.untilSwitch("s", "Failed")).message).toContain("private");

    const state = await (await viewOf(world)).look();
    expect(state.digest).toMatchObject({
      rollouts: [{ name: "own", phase: "Failed" }],
      switches: [{ phase: "Failed" }],
    });
    expect(JSON.stringify(state)).not.toContain("private");
  });

  it("says when the operator or NATS is silent, and keeps the shards without the operator", async () => {
    const world = await World.serving();
    const view = await viewOf(world);
    await world.clock.advance(5000);
    expect((await view.look()).silent).toBeUndefined();
    world.operatorConnected = false;
    for (const _ of range(7)) await view.look();
    expect(await view.look()).toMatchObject({ silent: "operator", units: [{ nodes: [{ ranks: [{}, {}] }, {}] }] });
    world.bus.connected = false;
    expect(await view.look(world.clock.now())).toMatchObject({ silent: "nats", samples: [] });
  });

  it("costs the operator nothing while nobody looks, and keeps a bounded history", async () => {
    const world = await World.serving();
    const view = await viewOf(world);
    let digests = 0;
    world.bus.subscribe(subjects.summaries, () => digests++);
    await world.clock.advance(5000);
    expect(digests).toBe(0);
    await world.stopOperator();
    for (const pod of world.pods()) world.kubelet.stop(pod);
    await world.clock.advance(historyMs);
    const { samples, units } = await view.look();
    expect(samples).toHaveLength(historyMs / pointIntervalMs);
    expect(units[0].nodes).toEqual([]);
  });
});
