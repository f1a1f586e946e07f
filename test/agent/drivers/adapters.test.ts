import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { agentPod, externalSettings } from "../../../controllers/pods/agent.js";
import type { ServerLaunch } from "../../../src/agent/drivers/adapters/adapter.js";
import { samplingObstacle, sleepObstacle, supportedLayouts } from "../../../src/agent/drivers/capabilities.js";
import { adapters } from "../../../src/agent/drivers/driver.js";
import { readModelSummary } from "../../../src/agent/drivers/model-summary.js";
import { commandLine } from "../../../src/agent/drivers/server/command-line.js";
import { quantityValue } from "../../../src/api/fields.js";
import { serviceSpecSchema } from "../../../src/api/moe-service-spec.js";
import { assessService } from "../../../src/planner/assess.js";
import type { ExternalSettings } from "../../../src/protocol/engine-settings.js";
import { platform } from "../../controllers/world.js";
import { blockFp8, deepseekV3, deepseekV32, qwen235b } from "../../planner/models.js";
import { scratchFolder } from "../../support/fixtures.js";
import { examples } from "./examples.js";
import { launchOf, summaryOf } from "./launches.js";
import { sampling } from "./unit.js";

const { vllm, sglang } = adapters;
const dense = { model: { heads: 64, kvHeads: 8, experts: 0, weightBytes: 1 } };
const ask = { tokenIds: [1], resumedAt: 0, sample: 0, sampling, priority: 0 };

function line(settings: Partial<ExternalSettings>, changes: Partial<ServerLaunch> = {}) {
  const launch = launchOf(settings, changes);
  return commandLine(adapters[launch.settings.name], launch, {}).argv.join(" ");
}

describe("a command line", () => {
  it.each<[ExternalSettings["name"], Partial<ServerLaunch>, string]>([
    [
      "vllm",
      {},
      "--enable-expert-parallel --tensor-parallel-size 1 --data-parallel-size 16 --data-parallel-size-local 8",
    ],
    ["vllm", { nodeRank: 1 }, "--data-parallel-rpc-port 16001 --data-parallel-start-rank 8 --headless"],
    ["vllm", { layout: "cp" }, "--tensor-parallel-size 8 --decode-context-parallel-size 2"],
    ["sglang", { nodeRank: 1 }, "--tp-size 16 --attn-dp-size 16 --ep-size 16 --nnodes 2 --node-rank 1"],
    ["sglang", { rendezvous: { host: "::1", port: 5 } }, "--dist-init-addr [::1]:5"],
    ["sglang", dense, "--tp-size 1 --dp-size 8"],
  ])("of %s with %j has %s", (name, changes, part) => {
    expect(line({ name }, changes)).toContain(part);
  });

  it("asks for no expert parallelism without experts, and no sleep mode on a CPU", () => {
    expect(line({ name: "vllm", platform: "cpu" }, { ...dense, sleeps: true })).not.toMatch(/expert|sleep/);
  });

  it("lets the user override a default, but not the address", () => {
    const settings = {
      args: ["--gpu-memory-utilization", "0.8"],
      layoutArgs: { ep: ["--hos", "0.0.0.0"], tp: ["--unused"] },
    };
    expect(line({ name: "vllm", ...settings }, { sleeps: true })).toMatch(
      / 0\.85 .* 0\.8 --hos 0\.0\.0\.0 --enable.* --host 127\.0\.0\.1 /,
    );
  });
});

describe("SGLang's command line", () => {
  const sglangLine = (config: object, settings: Partial<ExternalSettings>, changes: Partial<ServerLaunch> = {}) => {
    const { argv, env } = commandLine(
      sglang,
      launchOf({ name: "sglang", ...settings }, { model: summaryOf(config), ...changes }),
      {},
    );
    return [...Object.entries(env).map((pair) => pair.join("=")), ...argv].join(" ");
  };

  it("has no prefill graphs when it may sleep, and then a fraction that leaves room", () => {
    expect(sglangLine(qwen235b, {})).not.toMatch(/backend-prefill|mem-fraction/);
    expect(sglangLine(qwen235b, {}, { sleeps: true })).toContain("--cuda-graph-backend-prefill disabled");
    expect(sglangLine(qwen235b, {}, { sleeps: true })).toContain("-static 0.61 --cuda-graph-max-bs-decode 256 ");
    expect(sglangLine(qwen235b, {}, { sleeps: true, nodes: 8 })).toContain(
      "-static 0.54 --cuda-graph-max-bs-decode 64 ",
    );
    expect(sglangLine(qwen235b, {}, { sleeps: true, layout: "tp" })).toContain("-static 0.76 --cuda-graph-backend");
  });

  it.each<[string[], RegExp]>([
    [["--moe-a2a-backend", "deepep"], /-bs-decode 128 --max-running-requests 2048 /],
    [["--moe-a2a-backend=mooncake"], /-bs-decode 128 --max-running-requests 2048 /],
    [["--moe-a2a-backend=deepep", "--cuda-graph-max-bs-decode=256"], /PER_RANK=256 .*-requests 4096 .*decode=256/],
    [["--moe-a2a-backend=deepep", "--deepep-mode=normal"], /^(?!.*max-running)/],
  ])("keeps a decode batch within the dispatch of %j", (ep, expected) => {
    expect(sglangLine(deepseekV3, { layoutArgs: { ep } })).toMatch(expected);
  });

  it("runs cp in the way that the family allows", () => {
    expect(sglangLine(deepseekV32, {}, { layout: "cp" })).toContain("--cp-strategy interleave");
    expect(sglangLine(deepseekV3, {}, { layout: "cp" })).toMatch(/-bs-decode 128 .*zigzag --max-running-requests 128 /);
  });

  it("keeps dense layers whole in ep where their slices would cut a block", () => {
    expect(sglangLine(deepseekV3, {}, { nodes: 2 })).not.toContain("dense-tp");
    expect(sglangLine(deepseekV3, {}, { nodes: 4 })).toMatch(/SHARED_EXPERT_TP1=1 .* --moe-dense-tp-size 1/);
  });
});

describe("what an engine cannot do", () => {
  const fp8 = { ...qwen235b, ...blockFp8 };

  it.each<[ExternalSettings["name"], string, object, number, string[]]>([
    ["sglang", "slices of 192", fp8, 8, ["ep"]],
    ["sglang", "whole blocks", fp8, 4, ["ep", "tp", "cp"]],
    ["vllm", "slices of 192, whose blocks it refines", fp8, 8, ["ep", "tp", "cp"]],
    ["vllm", "slices of 48", fp8, 32, ["ep"]],
    ["vllm", "a shared expert in slices of 64", deepseekV3, 32, ["ep"]],
    ["sglang", "60 experts", { ...qwen235b, num_experts: 60 }, 8, ["tp", "cp"]],
    ["sglang", "Nemotron-H", { ...qwen235b, model_type: "nemotron_h" }, 8, ["ep", "tp"]],
  ])("is not offered: %s with %s", (name, _, config, devices, offered) => {
    const launch = launchOf({ name, strategy: "reshard" }, { model: summaryOf(config), devices });
    expect(supportedLayouts(adapters[name], launch).offered).toEqual(offered);
  });

  it("includes sleep for Qwen3-235B in 1000Gi, since attention is repeated and pinned blocks are rounded up", () => {
    expect(sleepObstacle(vllm, launchOf({ name: "vllm" }), 2, 1000 * 2 ** 30)).toContain("needs 1320 GB");
  });

  it.each([
    [{ engineArgs: ["--port=1"] }, "leave those flags out"],
    [{ engineArgs: ["--data_parallel_size", "2"] }, "leave those flags out"],
    [{ layoutArgs: { tp: ["--tp-size", "4"] } }, "leave those flags out"],
    [{ switchStrategy: "inPlace" }, "vllm and sglang by sleep, surge or restart"],
    [{ engine: "builtin", layoutArgs: {} }, "are for vllm and sglang"],
  ])("is refused at apply: %j", (spec, message) => {
    const parsed = serviceSpecSchema.safeParse({ pool: "p", model: { path: "m" }, engine: "vllm", ...spec });
    expect(parsed.error?.issues[0]?.message).toContain(message);
  });

  it("is said of each layout, of sleep, and of seeds", () => {
    const launch = launchOf({ name: "vllm" }, { devices: 6 });
    expect(supportedLayouts(vllm, launch).offered).toEqual(["ep"]);
    expect(supportedLayouts(vllm, launch).limitations[0]).toBe(
      "vLLM cannot serve tp: 64 attention heads cannot be split over 6 devices",
    );
    const unread = { ...launch, model: { ...launch.model, shape: undefined } };
    expect(sleepObstacle(vllm, unread, 2, 500e9)).toBe(
      "switching by sleep needs 829 GB of host memory, and the pod has 500 GB",
    );
    const dense = { ...launch, model: { ...unread.model, experts: 0, weightBytes: 85e9 } };
    expect(sleepObstacle(vllm, dense, 2, 500e9)).toContain("needs 700 GB");
    expect(sleepObstacle(sglang, launchOf({ name: "sglang", platform: "rocm" }), 2, 2e12)).toMatch(/cannot sleep/);
    expect(supportedLayouts(sglang, launchOf({ name: "sglang" })).limitations).toEqual([
      expect.stringContaining("ignores seeds"),
    ]);
  });

  it("is kept from an engine that would die of it", () => {
    const launch = launchOf({ name: "sglang", args: ["--enable-deterministic-inference"] });
    expect(samplingObstacle({ ...sampling, minP: 0.1 }, sglang, launch)).toMatch(/cannot apply min_p/);
  });
});

describe("a request", () => {
  it("has noise of its own for each sample and, on vLLM, for each continuation", () => {
    const asks = [ask, ask, { ...ask, sample: 1 }, { ...ask, resumedAt: 5 }];
    const distinct = (name: keyof typeof adapters) =>
      new Set(asks.map((one) => JSON.stringify(adapters[name].request(one)))).size;
    expect([distinct("vllm"), distinct("sglang")]).toEqual([3, 2]);
  });

  it.each([
    [
      "cumulative",
      [
        [-1, 5, null],
        [null, 6, null],
      ],
    ],
    ["incremental", [[null, 6, null]]],
  ])("gets each token once from SGLang's %s chunks", (_, second) => {
    const read = sglang.reader(ask);
    expect(read({ meta_info: { completion_tokens: 1, output_token_logprobs: [[-1, 5, null]] } }).tokenIds).toEqual([5]);
    expect(read({ meta_info: { completion_tokens: 2, output_token_logprobs: second } })).toEqual({
      tokenIds: [6],
      logprobs: [-9999],
    });
    const aborted = { type: "abort", message: "The request queue is full.", status_code: 503 };
    expect(() => read({ meta_info: { finish_reason: aborted } })).toThrow(expect.objectContaining({ status: 503 }));
  });
});

describe("a model's facts", () => {
  const read = (config: unknown) => {
    const folder = scratchFolder();
    writeFileSync(join(folder, "config.json"), JSON.stringify(config));
    writeFileSync(join(folder, "model.safetensors"), "12345");
    return readModelSummary(folder);
  };

  it("come from any architecture's configuration", () => {
    const text_config = {
      num_attention_heads: 128,
      num_key_value_heads: 128,
      kv_lora_rank: 512,
      n_routed_experts: 256,
    };
    expect(read({ text_config })).toEqual({ heads: 128, kvHeads: 1, experts: 256, weightBytes: 5 });
    expect(read({ n_heads: 48, ffn_config: { moe_num_experts: 16 } }).experts).toBe(16);
    expect(read({ n_heads: 48, moe_num_experts: [64, 64] }).experts).toBe(64);
    expect(() => read([])).toThrow(/config.json has no num_attention_heads/);
  });
});

describe("the stock image", () => {
  it.each([
    ["vllm", { accelerator: "H200" }, "vllm/vllm-openai:v0.32.0"],
    ["vllm", { accelerator: "MI300X" }, "vllm/vllm-openai-rocm:v0.32.0"],
    ["vllm", { accelerator: "R9700", deviceResource: "amd.com/gpu" }, "vllm/vllm-openai-rocm:v0.32.0"],
    ["vllm", { accelerator: "cpu" }, "vllm/vllm-openai-cpu:v0.32.0"],
    ["vllm", { accelerator: "TPUv6e" }, "vllm/vllm-tpu:v0.32.0"],
    ["sglang", { accelerator: "MI325X" }, "lmsysorg/sglang:v0.5.23-rocm10-mi30x"],
    ["sglang", { accelerator: "AMD MI355X" }, "lmsysorg/sglang:v0.5.23-rocm10-mi35x"],
    ["sglang", { accelerator: "cpu" }, "lmsysorg/sglang:v0.5.23-xeon"],
  ])("of %s on %j is %s", (engine, devices, image) => {
    const [{ pool, service }] = examples;
    const [on, of] = [
      { ...pool, spec: { ...pool.spec, ...devices } },
      { ...service, spec: { ...service.spec, engine } },
    ];
    expect(agentPod(platform, of, on, { unit: 0, slot: 0, node: "n" }).spec.containers[0].image).toBe(image);
  });
});

describe.each(examples)("the example $file", ({ pool, service, config }) => {
  it("fits its devices in ep and tp, and its pod's memory if it sleeps", () => {
    const { spec } = service;
    const model = summaryOf(config);
    const outline = { ...spec, ...pool.spec, shape: model.shape, layout: "auto" as const, tiers: [] };
    expect(assessService(outline)).toMatchObject({ layouts: ["ep", "tp"], warnings: [] });
    if (spec.switchStrategy) return;
    const launch = launchOf(externalSettings(spec.engine, spec, pool), { model, devices: pool.spec.devicesPerNode });
    const hostBytes = quantityValue(spec.podTemplate.spec.containers[0].resources.limits.memory);
    expect(sleepObstacle(adapters[spec.engine], launch, spec.nodesPerUnit, hostBytes)).toBeUndefined();
  });

  it("makes a pod of one container that keeps its GPUs and its command", () => {
    const { spec } = agentPod(platform, service, pool, { unit: 0, slot: 0, node: "n" });
    const limits = { "nvidia.com/gpu": String(pool.spec.devicesPerNode) };
    expect(spec.containers).toMatchObject([{ args: ["agent"], resources: { limits } }]);
  });
});
