import { describe, expect, it } from "vitest";
import { Subjects } from "../../src/protocol/subjects.js";
import { World } from "./world.js";

const subjects = new Subjects({ namespace: "default", name: "demo" });

/** About 2.5 GB a layer, in bf16. */
const model = (layers: number) => ({
  model_type: "qwen3_moe",
  torch_dtype: "bfloat16",
  num_hidden_layers: layers,
  hidden_size: 4096,
  num_attention_heads: 32,
  num_key_value_heads: 4,
  num_experts: 64,
  num_experts_per_tok: 8,
  moe_intermediate_size: 1536,
  intermediate_size: 8192,
  vocab_size: 32_000,
});

const announce = (world: World, config: object) =>
  world.bus.publish(subjects.modelReports, { startedAtMs: world.clock.now(), config });

describe("the cost model in the controller", () => {
  it("refuses a model that cannot fit, frees its nodes, remembers that, and starts once the spec is mended", async () => {
    const world = await World.create(4);
    world.kubelet.holds = () => ({ phase: "Pending" });
    await world.applyService();
    await world.clock.advance(500);
    announce(world, model(160));
    await world.until(() => expect(world.pods()).toEqual([]), 60_000);
    expect(world.condition("Ready")).toMatchObject({
      reason: "DoesNotFit",
      message: expect.stringContaining("nodesPerUnit: 4 would hold it"),
    });

    await world.stopOperator();
    world.startOperator();
    await world.clock.advance(2000);
    expect(world.pods()).toEqual([]);

    world.kubelet.holds = () => undefined;
    announce(world, model(160));
    await world.applyService({ nodesPerUnit: 4 });
    await world.untilReady();
    expect(world.condition("GoalsAtRisk")?.message).toMatch(/\btp\b/);
  });

  it("warns of a goal that even a lone request would miss, until it is relaxed", async () => {
    const world = await World.serving({ tiers: [{ name: "fast", timePerToken: "1ms" }] });
    announce(world, model(40));
    await world.until(() => expect(world.condition("GoalsAtRisk")?.message).toContain("tier fast asks for"));
    expect(world.condition("Ready")?.status).toBe("True");
    await world.applyService({ tiers: [{ name: "fast", timePerToken: "1s" }] });
    await world.until(() => expect(world.condition("GoalsAtRisk")).toBeUndefined());
  });

  it("leaves a serving unit alone, whatever the model says", async () => {
    const world = await World.serving();
    announce(world, model(1000));
    await world.clock.advance(5000);
    expect(world.served()).toEqual(["ep", "ep"]);
  });

  it("has a unit time both layouts when its layout becomes auto", async () => {
    const world = await World.serving({ layout: "tp" });
    await world.applyService({ layout: "auto" });
    await world.untilReady();
    expect(world.commands.findLast(({ type }) => type === "load")).toMatchObject({
      calibrate: true,
      to: { layout: "tp" },
    });
    expect(world.loads()).toHaveLength(2);
  });
});
