import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { sumSeries } from "../../../src/agent/drivers/adapters/prometheus.js";
import { generateModel, presetRecipe } from "../../../src/model/synthetic/generate.js";
import { range, sumOf } from "../../../src/support/collections.js";
import { run } from "../../cli/support.js";
import { copyFixture, fixtureFolder, scratchFolder } from "../../support/fixtures.js";
import { nudgeWeights } from "../../support/nudge-weights.js";
import {
  childrenOf,
  expectTransformers,
  python,
  type Sample,
  storyMs,
  thereAndBack,
  until,
  upResharding,
} from "./unit.js";

function treeOf(pid: number): number[] {
  return [pid, ...childrenOf(pid).flatMap(treeOf)];
}

/** What the agents and their engines hold. */
function resourcesOf(agents: number[]) {
  const pids = agents.flatMap(treeOf);
  const status = (pid: number, name: string) =>
    Number(new RegExp(`^${name}:\\s*(\\d+)`, "m").exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1] ?? 0);
  return {
    processes: pids.length,
    threads: sumOf(pids, (pid) => status(pid, "Threads")),
    files: sumOf(pids, (pid) => readdirSync(`/proc/${pid}/fd`).length),
    megabytes: pids.map((pid) => Math.round(status(pid, "RssAnon") / 1024)).join(" "),
  };
}

/** A checkpoint one step of training further, where an update may read it. */
function nextStep(model: string, folder: string) {
  const next = join(folder, "next");
  cpSync(fixtureFolder(model), next, { recursive: true });
  nudgeWeights(next);
  return next;
}

async function generated(config: object, seed = 0) {
  const folder = scratchFolder();
  const recipe = presetRecipe("demo");
  const small = { hidden_size: 128, head_dim: 32, num_hidden_layers: 2, num_experts: 8, num_experts_per_tok: 2 };
  await generateModel(folder, { ...recipe, seed, config: { ...recipe.config, ...small, ...config } });
  return folder;
}

describe("the real vLLM under reshard", () => {
  it(
    "leaks nothing in fifty switches under load, and takes an update beside a switch to both layouts",
    async () => {
      const model = "deepseek-v3-vllm";
      const folder = copyFixture(model);
      const service = await upResharding({ folder, spec: { switchHistoryLimit: 100 } });
      const samples: Sample[] = [];
      const switchTimes = async (count: number) => {
        for (const _ of range(count / 2)) {
          const streams = await service.stream();
          for (const to of ["tp", "ep"]) {
            expect(await service.switchTo(to)).toMatchObject({ phase: "Succeeded", tokensRecomputed: 0 });
          }
          samples.push(...(await streams.stop()).slice(2, 4));
        }
        for (const layout of ["ep", "tp"] as const) {
          await until(async () => expect(sumSeries(await service.series(layout, "vllm:kv_cache_usage_perc"))).toBe(0));
        }
        return resourcesOf(service.agents());
      };
      const [before, after] = [await switchTimes(6), await switchTimes(50)];
      console.log("before and after fifty switches:", before, after);
      expect(after.processes).toBe(before.processes);
      // Pools of threads and of connections may differ by a few. A leak would add one or more at each switch.
      expect(after.threads - before.threads).toBeLessThan(10);
      expect(after.files - before.files).toBeLessThan(10);
      await expectTransformers(folder, samples);

      const next = nextStep(model, folder);
      const servers = [service.servers("ep"), service.servers("tp")];
      const streams = await service.stream(700);
      const [updated, switched] = await Promise.all([service.update(next, "next"), service.switchTo("tp")]);
      expect(updated).toMatchObject({ success: true });
      expect(switched).toMatchObject({ phase: "Succeeded", plan: { strategy: "reshard" } });
      await streams.advance(700);
      expect(streams.samples.map(({ prompt, tokens }) => prompt.length + tokens.length)).toEqual(Array(8).fill(700));
      expect([service.servers("ep"), service.servers("tp")]).toEqual(servers);
      await service.switchTo("ep");
      await expectTransformers(next, (await thereAndBack(service)).samples);
    },
    storyMs,
  );

  it(
    "passes `moeshift check` in bf16, on a model with a sliding window",
    async () => {
      const folder = copyFixture("mixtral-vllm");
      // Parsing it would turn its 0.0 into 0, which Transformers refuses.
      const config = readFileSync(join(folder, "config.json"), "utf8");
      writeFileSync(join(folder, "config.json"), config.replace('"sliding_window": null', '"sliding_window": 40'));
      const service = await upResharding({ folder, engineArgs: ["--dtype", "bfloat16", "--block-size", "32"] });
      await thereAndBack(service);
      const report = join(folder, "check.md");
      const check = await run(["check", "demo", "--server", service.url, "--report", report]);
      console.log(check.stdout);
      expect(check, check.stderr).toMatchObject({ code: 0, stdout: expect.stringContaining("by reshard") });
      expect(readFileSync(report, "utf8")).toContain("switchStrategy: reshard");
    },
    storyMs,
  );

  it(
    "moves block FP8 experts, whose scales tp cuts finer, and updates them",
    async () => {
      // Slices of 192 against blocks of 128, as Qwen3-235B has on 8 GPUs.
      const quantized = async (seed: number) => {
        const [folder, twin] = [await generated({ moe_intermediate_size: 384 }, seed), scratchFolder()];
        cpSync(folder, twin, { recursive: true });
        await python(["test/engines/reshard/quantize.py", folder, twin]);
        return { folder, twin };
      };
      const [first, second] = [await quantized(1), await quantized(2)];
      const service = await upResharding({ folder: first.folder, env: { TEST_FP8: "1" } });
      const { samples, statuses } = await thereAndBack(service);
      await expectTransformers(first.twin, samples);
      expect(statuses[0].weightBytesWithinNodes).toBe((2 * 8 * 3 * 384 * 128) / 2);
      cpSync(second.folder, join(first.folder, "next"), { recursive: true });
      expect(await service.update(join(first.folder, "next"), "next")).toMatchObject({ success: true });
      await expectTransformers(second.twin, (await thereAndBack(service)).samples);
    },
    storyMs,
  );

  it(
    "gives ep on two nodes the room that tp's experts need, and replays only the KV that does not fit in tp",
    async () => {
      // Slices of 200 are not a multiple of the CPU kernel's 32. A block of 128 tokens takes 64 KiB on a device of tp.
      const folder = await generated({ num_experts: 36, moe_intermediate_size: 400, num_attention_heads: 4 });
      const engineArgs = ["--max-model-len", "2048", "--kv-cache-memory-bytes", String(18 * 2 ** 16)];
      const service = await upResharding({ folder, nodes: 2, devices: 2, engineArgs });
      const blocks = async (layout: "ep" | "tp") =>
        (await service.series(layout, "vllm:cache_config_info")).map(({ labels }) => Number(labels.num_gpu_blocks));
      const freedBytes = (2 * 36 * 3 * 400 * 128 * 4) / 4;
      expect(await blocks("tp")).toEqual([18, 18]);
      // vLLM reports the sum over its four data-parallel ranks.
      expect(await blocks("ep")).toEqual(Array(4).fill(4 * Math.floor((18 * 2 ** 16 + freedBytes) / 2 ** 17)));

      const prompts = range(10).map((prompt) =>
        range(520).map((position) => 3 + ((prompt * 101 + position * 7) % 2000)),
      );
      const streams = await service.stream(900, prompts);
      const status = await service.switchTo("tp");
      expect(status).toMatchObject({ phase: "Succeeded", requestsMoved: 10 });
      // Each node's 17 blocks hold three requests of 5 blocks.
      expect(status.kvBytes).toBe(6 * 5 * 2 ** 17);
      expect(status.tokensRecomputed).toBeGreaterThan(4 * 520);
      expect(status.tokensRecomputed).toBeLessThan(4 * 640);
      await streams.advance(12);
      expect(await service.switchTo("ep")).toMatchObject({ phase: "Succeeded" });
      await expectTransformers(folder, await streams.stop());
    },
    storyMs,
  );
});
