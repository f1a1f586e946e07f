import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";
import { externalSettings } from "../../controllers/pods/agent.js";
import type { ServerLaunch } from "../../src/agent/drivers/adapters/adapter.js";
import { supportedLayouts } from "../../src/agent/drivers/capabilities.js";
import { adapters } from "../../src/agent/drivers/driver.js";
import { platformOf } from "../../src/agent/drivers/memory.js";
import { commandLine } from "../../src/agent/drivers/server/command-line.js";
import { acceleratorNamed } from "../../src/planner/accelerators.js";
import { deploy } from "../../src/planner/cost/deployment.js";
import { usableBytes } from "../../src/planner/cost/memory.js";
import type { ExternalSettings } from "../../src/protocol/engine-settings.js";
import type { SamplingParams } from "../../src/protocol/generation.js";
import { examples } from "../agent/drivers/examples.js";
import { launchOf, summaryOf } from "../agent/drivers/launches.js";
import { sampling } from "../agent/drivers/unit.js";
import { blockFp8, deepseekV3, deepseekV32, qwen235b } from "../planner/models.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { engineVariables, installSglang, installVllm } from "./install.js";

type Name = ExternalSettings["name"];

const script = fileURLToPath(new URL("contract.py", import.meta.url));

const places: Partial<ServerLaunch>[] = [
  { nodes: 1 },
  { nodes: 1, model: { heads: 64, kvHeads: 8, experts: 0, weightBytes: 1 } },
  { nodeRank: 0 },
  { nodeRank: 1 },
  { nodeRank: 1, devices: 1, rendezvous: { host: "::1", port: 16_001 } },
];

/** Every layout, on every platform and in every example, on each kind of node, able to sleep or not. */
function commandLines(name: Name) {
  const settings = [
    ...(["cuda", "rocm", "cpu"] as const).map((platform) => ({ name, platform })),
    ...examples
      .filter(({ service }) => service.spec.engine === name)
      .map(({ service, pool }) => externalSettings(name, service.spec, pool)),
  ];
  const modelPath = fixtureFolder("qwen3-moe-head32");
  return settings
    .flatMap((one) =>
      places.flatMap((place) =>
        [true, false].map((sleeps) => launchOf(one, { ...place, sleeps, modelPath, weightsPath: modelPath })),
      ),
    )
    .flatMap((launch) =>
      supportedLayouts(adapters[name], launch).offered.map((layout) =>
        commandLine(adapters[name], { ...launch, layout }, {}),
      ),
    );
}

async function calls(name: Name) {
  const adapter = adapters[name];
  const made: { method: string; path: string; body?: object }[] = [];
  const call = (method: string) => async (path: string, body?: object) => String(made.push({ method, path, body }));
  const control = { get: call("GET"), post: call("POST") };
  await adapter.sleep(control);
  await adapter.wake(control);
  await adapter.reload(control, "/mnt/step-2");
  const everything: SamplingParams = {
    ...{ maxTokens: 9, minTokens: 2, temperature: 0.7, topP: 0.9, topK: 40, minP: 0.05, seed: Number.MIN_SAFE_INTEGER },
    ...{
      presencePenalty: -2,
      frequencyPenalty: 2,
      repetitionPenalty: 1.2,
      logitBias: [[5, -100]],
      stopTokenIds: [2, 7],
    },
    ...{ topLogprobs: 20, logprobsMode: "raw" },
  };
  for (const [priority, one] of [sampling, everything].entries()) {
    made.push({
      method: "POST",
      ...adapter.request({ tokenIds: [1, 2], resumedAt: 1, sample: 3, sampling: one, priority }),
    });
  }
  return made;
}

async function objectionsOf(name: Name, bin: string, given: object) {
  const python = promisify(execFile)(join(bin, "python"), [script, name], {
    env: { ...process.env, ...engineVariables },
    maxBuffer: 2 ** 26,
  });
  python.child.stdin?.end(JSON.stringify({ commands: [], variables: [], calls: [], ...given }));
  return JSON.parse((await python).stdout.trim().split("\n").at(-1) ?? "");
}

describe.each([
  ["vllm", installVllm],
  ["sglang", installSglang],
] as const)("the parsers of %s", (name, install) => {
  it("accept every command line, variable and request that the driver makes, and not a misspelt one", async () => {
    const lines = commandLines(name);
    const commands = [...new Map(lines.map(({ argv }) => [argv.join(), argv])).values()];
    const variables = [...new Set(lines.flatMap(({ env }) => Object.keys(env)))].filter((one) =>
      one.startsWith(name.toUpperCase()),
    );
    const made = await calls(name);
    const wrong = {
      command: [...(commands[0] ?? []), "--no-such-flag"],
      variable: `${name.toUpperCase()}_NO_SUCH_THING`,
      call: { ...made.at(-1), body: { ...made.at(-1)?.body, no_such_field: 1 } },
    };
    const objections = await objectionsOf(name, await install(), {
      commands: [...commands, wrong.command],
      variables: [...variables, wrong.variable],
      calls: [...made, wrong.call],
    });
    console.log(`${name}: ${commands.length} command lines, ${variables.length} variables, ${made.length} requests`);
    expect(objections).toEqual(Object.values(wrong).map((item) => ({ item, error: expect.any(String) })));
  }, 2_700_000);
});

const h200Bytes = acceleratorNamed("H200").memoryBytes;

/** The command line of each layout that is offered, with the share of an H200 that the planner counts on. */
function launchesOf(config: object, settings: Partial<ExternalSettings>, place: Partial<ServerLaunch>) {
  const modelPath = scratchFolder();
  writeFileSync(join(modelPath, "config.json"), JSON.stringify(config));
  const model = summaryOf(config);
  const launch = launchOf({ name: "sglang", ...settings }, { model, modelPath, weightsPath: modelPath, ...place });
  const planned = platformOf({ ...launch, settings: { ...launch.settings, deviceBytes: h200Bytes } }, model.shape);
  return supportedLayouts(adapters.sglang, launch).offered.map((layout) => {
    const deployment = deploy({ ...planned, switchStrategy: launch.sleeps ? "sleep" : "surge" }, layout, launch.nodes);
    const line = commandLine(adapters.sglang, { ...launch, layout }, {});
    return { ...line, planned_share: Number((usableBytes(deployment) / h200Bytes).toFixed(2)) };
  });
}

describe("SGLang's argument resolution on an H200", () => {
  it("accepts every layout that is offered, and objects to what the driver keeps clear of", async () => {
    const configs = [qwen235b, { ...qwen235b, ...blockFp8 }, deepseekV3, deepseekV32];
    const variants: [Partial<ExternalSettings>, Partial<ServerLaunch>][] = [
      [{}, { nodes: 1, sleeps: false }],
      [{}, { nodes: 2, sleeps: true }],
      [{}, { nodes: 8, sleeps: true }],
      [{ layoutArgs: { ep: ["--moe-a2a-backend", "deepep"] } }, { nodes: 4, sleeps: true }],
    ];
    const ofExamples = examples
      .filter(({ service }) => service.spec.engine === "sglang")
      .flatMap(({ service: { spec }, pool, config }) =>
        launchesOf(config, externalSettings("sglang", spec, pool), {
          nodes: spec.nodesPerUnit,
          devices: pool.spec.devicesPerNode,
          sleeps: (spec.switchStrategy ?? "sleep") === "sleep",
        }),
      );
    const launches = configs.flatMap((config) => variants.flatMap((variant) => launchesOf(config, ...variant)));
    const [asleep, tp] = launchesOf(qwen235b, {}, { sleeps: true });
    const [deepEp] = ofExamples;
    const [, , cp] = launchesOf(deepseekV32, {}, {});
    const [fp8] = launchesOf({ ...qwen235b, ...blockFp8 }, {}, {});
    const adding = ({ argv, env }: typeof tp, ...more: string[]) => ({ argv: [...argv, ...more], env });
    const wrong = [
      [adding(tp, "--cuda-graph-backend-prefill", "breakable"), "memory saver"],
      [adding(deepEp, "--cuda-graph-max-bs-decode", "512"), "overrun DeepEP's 128"],
      [adding(asleep, "--mem-fraction-static", "0.78", "--cuda-graph-max-bs-decode", "512"), "own 0.63"],
      [adding(cp, "--cp-strategy", "zigzag"), "use interleave"],
      [adding(tp, "--model-path", fp8.argv[fp8.argv.indexOf("--model-path") + 1]), "weight_block_size_n=128"],
    ] as const;
    const objections = await objectionsOf("sglang", await installSglang(), {
      launches: [...launches, ...ofExamples, ...wrong.map(([item]) => item)],
    });
    console.log(`sglang: ${launches.length + ofExamples.length} command lines resolved`);
    expect(objections).toEqual(wrong.map(([item, error]) => ({ item, error: expect.stringContaining(error) })));
  }, 2_700_000);
});
