import { describe, expect, it } from "vitest";
import { parseAllDocuments } from "yaml";
import { gpuPoolDefinition } from "../../src/api/gpu-pool.js";
import { serviceSpecSchema } from "../../src/api/moe-service-spec.js";
import { acceleratorCatalogue, acceleratorNamed } from "../../src/planner/accelerators.js";
import { assessService } from "../../src/planner/assess.js";
import { deploy, plannedLayouts } from "../../src/planner/cost/deployment.js";
import { splitProblem } from "../../src/planner/cost/divisibility.js";
import {
  expertBytes,
  hostShare,
  kvRoomBytes,
  sequenceBytes,
  sleepHostBytes,
  usableBytes,
  weightBytes,
} from "../../src/planner/cost/memory.js";
import { switchMs } from "../../src/planner/cost/switching.js";
import { estimate } from "../../src/planner/index.js";
import { manifestFor } from "../../src/planner/manifest.js";
import { sizesUpTo } from "../../src/planner/plan.js";
import { shapeOf } from "../../src/planner/shape/read.js";
import { countParams } from "../../src/planner/shape/shape.js";
import { blockFp8, deepseekV3, deepseekV32, kimiK2, platform, qwen30b, qwen235b } from "./models.js";

const GiB = 2 ** 30;
const on = (config: object, changes = {}) =>
  platform({ engine: "vllm", shape: shapeOf(config, "config.json"), ...changes });

describe("the memory model", () => {
  it.each([
    [{}, 0.85 * 141 - 7],
    [{ switchStrategy: "surge" }, 0.92 * 141 - 7],
    [{ layoutArgs: { ep: ["--gpu-memory-utilization", "0.7"] } }, 0.7 * 141 - 7],
    [{ engine: "sglang", switchStrategy: "restart" }, 0.62 * 141],
    [{ engine: "sglang" }, 0.61 * 141],
  ])("gives weights and KV the engine's share of an H200 with %j", (changes, gibibytes) => {
    expect(usableBytes(deploy(on(qwen235b, changes), "ep", 2)) / GiB).toBeCloseTo(gibibytes);
  });

  it("counts two bytes for KV beside FP8 weights, unless it is told otherwise", async () => {
    const question = { model: { ...qwen30b, ...blockFp8 }, accelerator: "H200", engine: "vllm" } as const;
    expect(await estimate(question)).toEqual(await estimate({ ...question, kvBytes: 2 }));
    expect(deploy(on(qwen30b, { engineArgs: ["--kv_cache_dtype=fp8_e5m2"] }), "tp", 1).kvBytes).toBe(1);
  });

  it("counts 1,042 GiB of pinned blocks for Qwen3-235B asleep on two nodes", () => {
    expect((hostShare * sleepHostBytes(on(qwen235b), 2)) / GiB).toBeCloseTo(1042, 0);
  });

  it("knows that SGLang's cp copies the KV cache, and that vLLM's spreads it over one node", () => {
    const bytes = (engine, layout) => sequenceBytes(deploy(on(qwen235b, { engine }), layout, 2), 1000);
    expect([bytes("sglang", "cp"), bytes("vllm", "cp")]).toEqual([bytes("vllm", "ep"), bytes("vllm", "ep") / 8]);
  });

  it("has each accelerator's bandwidth between nodes, in GB/s", () => {
    expect(Object.fromEntries(acceleratorCatalogue.map((one) => [one.name, one.networkBytesPerSecond / 1e9]))).toEqual({
      ...{ A100: 25, H100: 50, H200: 50, B200: 50, B300: 100, GB200: 900, MI300X: 50, TPUv4: 270 },
    });
  });
});

describe("reshard", () => {
  const reshard = { switchStrategy: "reshard" };
  const [ep, tp] = (["ep", "tp"] as const).map((layout) => deploy(on(qwen235b, reshard), layout, 2));

  it("gives ep for KV all the room that only tp's experts need", () => {
    expect((kvRoomBytes(ep) - kvRoomBytes(tp)) / (expertBytes(tp) - expertBytes(ep))).toBeCloseTo(1, 9);
  });

  it("moves half of tp's experts between two nodes, only ep's experts back, and the live KV", () => {
    expect(switchMs(ep, tp)).toBeCloseTo(30 + (1000 * expertBytes(tp)) / 2 / 50e9 / 0.84);
    expect(switchMs(tp, ep, 9e9)).toBeCloseTo(30 + (1000 * ((7 / 8) * expertBytes(ep) + 9e9)) / 450e9 / 0.84);
  });

  it("takes FP8 slices that cut a block, since each server keeps scales of its own", () => {
    expect(splitProblem(deploy(on({ ...qwen235b, ...blockFp8 }, reshard), "ep", 2))).toBeUndefined();
  });

  it.each([
    [{ ...qwen235b, ...blockFp8, moe_intermediate_size: 1408 }, "ep", /needs tp too.*slices of 176/],
    [{ ...qwen235b, quantization_config: { quant_method: "awq", bits: 4 } }, "tp", /in int4/],
    [{ ...qwen235b, quantization_config: { quant_method: "fp8" } }, "tp", /fp8 without blocks/],
    [kimiK2, "tp", /not of kimi_k2/],
    [deepseekV3, "cp", /between ep and tp/],
  ] as const)("is refused where the plugin cannot do it: case %#", (config, layout, problem) => {
    expect(splitProblem(deploy(on(config, reshard), layout, 2))).toMatch(problem);
  });
});

describe("assessing a service on vLLM", () => {
  const assess = (config: object, changes = {}) =>
    assessService({ ...on(config), accelerator: "H200", nodesPerUnit: 2, layout: "auto", tiers: [], ...changes });

  it("predicts a switch by the service's strategy", () => {
    const [reshard, sleep, restart, surge] = ["reshard", "sleep", "restart", "surge"].map((switchStrategy) =>
      assess(qwen235b, { switchStrategy }).predictor.switchMs("ep", "tp", 2),
    );
    expect([reshard, sleep, restart].map(({ pauseMs }) => Math.round(pauseMs / 1000))).toEqual([1, 10, 97]);
    expect([surge.pauseMs, Math.round(surge.totalMs / 1000)]).toEqual([30, 97]);
  });

  it("warns that reshard will give way to another strategy", () => {
    const { refusal, warnings } = assess(
      { ...qwen235b, quantization_config: { quant_method: "fp8" } },
      { switchStrategy: "reshard" },
    );
    expect([refusal, warnings]).toEqual([
      undefined,
      [expect.stringMatching(/cannot switch by reshard.*without blocks/)],
    ]);
  });

  it("refuses sleep where only the full share holds the model, and warns of a context that cannot start", () => {
    const kimi = (changes) => assess(kimiK2, { nodesPerUnit: 1, layout: "tp", ...changes });
    expect(kimi({ switchStrategy: "sleep" }).refusal).toMatch(/surge or restart/);
    expect([kimi({}).refusal, kimi({}).warnings[0]]).toEqual([undefined, expect.stringMatching(/surge or restart/)]);
    expect(kimi({ switchStrategy: "surge" }).warnings).toEqual([expect.stringMatching(/131072 to start/)]);
    expect(kimi({ switchStrategy: "surge", engineArgs: ["--max-model-len=8k"] }).warnings).toEqual([]);
  });
});

describe("a manifest", () => {
  function manifest(config: object, changes = {}) {
    const request = { platform: on(config, changes), sizes: sizesUpTo(64, 8), layouts: plannedLayouts };
    const text = manifestFor({ ...request, inputTokens: 1024, outputTokens: 1024, tiers: [{ name: "a" }] }, "/m");
    const [pool, service] = parseAllDocuments(text).map((one) => one.toJS().spec);
    return { text, pool: gpuPoolDefinition.spec.parse(pool), spec: serviceSpecSchema.parse(service) };
  }

  it.each(Object.entries({ kimiK2, deepseekV32, qwen235b }))(
    "for %s starts in every layout that it may use",
    (_, config) => {
      for (const name of ["H100", "H200", "B200"]) {
        const accelerator = acceleratorNamed(name);
        const { pool, spec } = manifest(config, { engine: "builtin", accelerator });
        expect(spec).toMatchObject({ engine: "vllm", engineArgs: ["--max-model-len", expect.any(String)] });
        for (const layout of spec.layout === "auto" ? (["ep", "tp"] as const) : [spec.layout]) {
          const deployment = deploy(on(config, { ...pool, accelerator }), layout, spec.nodesPerUnit);
          const needed = weightBytes(deployment) + sequenceBytes(deployment, Number(spec.engineArgs[1]));
          expect(needed).toBeLessThan(0.85 * accelerator.memoryBytes - 7 * GiB);
        }
      }
    },
  );

  it("asks for what was planned", () => {
    const accelerator = { ...acceleratorNamed("H100"), memoryBytes: 40 * GiB, networkBytesPerSecond: 25e9 };
    const { pool, spec } = manifest(qwen30b, { switchStrategy: "reshard", kvBytes: 1, accelerator });
    expect(pool).toMatchObject({ memoryPerDevice: "40Gi", networkBandwidth: "25G" });
    expect(spec).toMatchObject({
      switchStrategy: "reshard",
      engineArgs: ["--max-model-len", "40960", "--kv-cache-dtype", "fp8"],
    });
    expect(manifest(qwen30b, { engine: "sglang" }).spec.engineArgs).toEqual(["--context-length", "40960"]);
  });

  it("keeps the notes on the model, as comments", () => {
    expect(manifest({ ...qwen30b, model_type: "new\nkind: Pod" }).text).toContain(
      "# Note: model type new kind: Pod is not known",
    );
  });
});

describe("experts under other keys", () => {
  const dense = { vocab_size: 103_424, hidden_size: 2560, intermediate_size: 12_288, num_hidden_layers: 28 };
  const base = { ...dense, num_attention_heads: 20, num_key_value_heads: 4, tie_word_embeddings: true };

  it("are counted for ERNIE-4.5-21B-A3B", () => {
    const experts = { moe_intermediate_size: 1536, moe_k: 6, moe_num_experts: 64, moe_num_shared_experts: 2 };
    const shape = shapeOf({ ...base, ...experts, moe_layer_start_index: 1, moe_layer_end_index: -1 }, "config.json");
    expect(countParams(shape).totalParams / 1e9).toBeCloseTo(21.8, 1);
  });

  it.each([
    { n_experts: 64 },
    { ffn_config: { moe_num_experts: 16 } },
    { block_configs: [{ n_routed_experts: 8 }] },
    { model_type: "new_moe" },
  ])("are never taken for a dense model: %j", (signs) => {
    expect(() => shapeOf({ ...base, ...signs }, "config.json")).toThrow(/seems to have experts/);
  });

  it("are not seen in a config that says it has none", () => {
    expect(shapeOf({ ...base, num_experts: null, moe_intermediate_size: 512 }, "config.json").experts).toBeUndefined();
  });
});
