import { execFileSync } from "node:child_process";
import { cpSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { at } from "../../src/support/collections.js";
import { upService } from "../agent/drivers/service.js";
import { run } from "../cli/support.js";
import { copyFixture, fixtureFolder, loadExpected } from "../support/fixtures.js";
import { engineVariables, installVllm } from "./install.js";

// Each start of vLLM takes a minute or two, so each test tells one long story.
const storyMs = 3_600_000;

let environment: object;

beforeAll(async () => {
  environment = {
    ...engineVariables,
    PATH: `${await installVllm()}${delimiter}${process.env.PATH}`,
    PYTHONPATH: resolve("test/engines/plugin"),
    VLLM_CPU_OMP_THREADS_BIND: "nobind",
    OMP_NUM_THREADS: "1",
    TEST_FORK: "1",
  };
});

/** vLLM's CPU attention has no heads narrower than 32. */
const models = { moe: "qwen3-moe-head32", dense: "qwen3-head32" };

function up(model: string, pool: object, more: { spec?: object; prompts?: number[][] } = {}) {
  const engineArgs = ["--dtype", "float32", "--enforce-eager", "--kv-cache-memory-bytes", String(2 ** 26)];
  return upService({
    pool: { accelerator: "cpu", ...pool },
    spec: { engine: "vllm", model: { path: fixtureFolder(model) }, layout: "tp", engineArgs, ...more.spec },
    prompts: more.prompts,
    environment,
  });
}

/** The one child of the one agent. */
function enginePid(service: Awaited<ReturnType<typeof up>>) {
  const agent = at(
    service.up.pods().filter(({ role }) => role === "agent"),
    0,
  );
  return Number(execFileSync("ps", ["-o", "pid=", "--ppid", String(agent.pid)], { encoding: "utf8" }));
}

describe("the real vLLM, on CPUs", () => {
  it(
    "serves a MoE model as Transformers does in tp and in ep, outlives a kill, and takes an update in both",
    async () => {
      const { cases } = loadExpected(models.moe);
      const folder = copyFixture(models.moe);
      const service = await up(
        models.moe,
        { devicesPerNode: 2, maxNodes: 1 },
        { prompts: cases.map((one) => one.prompt_token_ids), spec: { model: { path: folder } } },
      );
      for (const { prompt_token_ids, token_ids, logprobs } of cases) {
        expect(await service.complete(prompt_token_ids, token_ids.length)).toEqual({
          token_ids,
          logprobs: logprobs.map((logprob) => expect.closeTo(logprob, 3)),
        });
      }

      const rows = await service.rollout();
      expect(rows).toHaveLength(2 * cases.length);
      for (const { prompt_index, token_ids } of rows) expect(token_ids).toEqual(at(cases, prompt_index).token_ids);

      // These prompts do not all fit in one step, which a seed does not survive in the stock CPU build.
      const long = { prompt: [1, 2, 3].map((token) => Array(1900).fill(token)), model: "demo", max_tokens: 4, seed: 1 };
      const headers = { "content-type": "application/json" };
      const post = (path: string, body: object) =>
        fetch(service.url + path, { method: "POST", headers, body: JSON.stringify(body) });
      expect((await post("/v1/completions", long)).status).toBe(200);
      expect((await service.unit()).lastFailure).toBeUndefined();

      const prompt = at(cases, 3).prompt_token_ids;
      const undisturbed = await service.complete(prompt, 200);
      const pid = enginePid(service);
      const disturbed = await service.complete(prompt, 200, () => process.kill(pid, "SIGKILL"));
      expect(disturbed.token_ids).toEqual(undisturbed.token_ids);
      expect((await service.unit()).lastFailure).toMatch(/^vLLM in tp was killed by SIGKILL. Its log ends:\n./);

      const switchTo = async (to: string) => {
        const { status } = await service.switchUnder(cases.slice(2, 4), "--to", to);
        expect(status, status?.message).toMatchObject({ phase: "Succeeded", plan: { strategy: "sleep" } });
      };
      await switchTo("ep");

      // A copy of the served checkpoint must change no token, in the layout that serves or in the one that sleeps.
      cpSync(fixtureFolder(models.moe), join(folder, "copy"), { recursive: true });
      const update = await post("/update_weights_from_disk", {
        model_path: join(folder, "copy"),
        weight_version: "copy",
      });
      expect(await update.json()).toMatchObject({ success: true });
      await switchTo("tp");
      expect((await service.condition("Limited"))?.message).not.toContain("reloads weights wrongly");
    },
    storyMs,
  );

  it(
    "switches a dense model between tp and ep by each strategy, and its streams keep Transformers' tokens",
    async () => {
      const short = loadExpected(models.dense).cases.slice(2, 4);
      const service = await up(models.dense, { devicesPerNode: 2, maxNodes: 2 });
      // Short streams can all be between two requests at the moment of a switch.
      const { prompt_token_ids } = at(short, 0);
      const cases = [...short, { prompt_token_ids, ...(await service.complete(prompt_token_ids, 300)) }];
      const switchBy = async (strategy: string, to: string) => {
        const { status, stdout } = await service.switchUnder(cases, "--to", to, "--strategy", strategy);
        console.log(strategy, stdout);
        expect(status, status?.message).toMatchObject({ phase: "Succeeded", plan: { strategy } });
        expect(status?.requestsMoved).toBeGreaterThan(0);
      };
      await switchBy("sleep", "ep");
      await switchBy("sleep", "tp");
      const check = await run(["check", "demo", "--server", service.url, "--streams", "4", "--tokens", "32"]);
      console.log(check.stdout);
      expect(check, check.stderr).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/by sleep.*100% of greedy tokens/s),
      });
      await switchBy("restart", "ep");
      await switchBy("surge", "tp");
      await switchBy("surge", "ep");
      await switchBy("restart", "tp");
    },
    storyMs,
  );

  it(
    "spans two nodes in ep, and times both layouts for the policy",
    async () => {
      const cases = loadExpected(models.dense).cases.slice(2, 4);
      const spec = { nodesPerUnit: 2, layout: "auto", policy: { dryRun: true } };
      const service = await up(models.dense, { devicesPerNode: 1, maxNodes: 2 }, { spec });
      expect((await service.unit()).layout).toBe("ep");
      for (const to of ["tp", "ep"]) {
        const { status } = await service.switchUnder(cases, "--to", to);
        expect(status, status?.message).toMatchObject({ phase: "Succeeded", plan: { strategy: "sleep" } });
      }
    },
    storyMs,
  );
});
