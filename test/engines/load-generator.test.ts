import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { beforeAll, expect, it, vi } from "vitest";
import { upService } from "../agent/drivers/service.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { engineVariables, installVllm } from "./install.js";

const [requests, outputTokens] = [24, 16];
const model = fixtureFolder("qwen3-moe");

let vllm: string;
beforeAll(async () => {
  vllm = join(await installVllm(), "vllm");
});

async function benchServe(url: string, args: string[]) {
  const result = join(scratchFolder(), "result.json");
  const common = [
    ["bench", "serve", "--base-url", url, "--model", "demo", "--tokenizer", model, "--dataset-name", "random"],
    ["--num-prompts", requests, "--random-input-len", 32, "--random-output-len", outputTokens, "--ignore-eos"],
    ["--save-result", "--save-detailed", "--result-filename", result],
  ];
  const env = { ...process.env, ...engineVariables };
  const { stdout } = await promisify(execFile)(vllm, [...common.flat().map(String), ...args], { env });
  return { stdout, result: JSON.parse(readFileSync(result, "utf8")) };
}

it.each([
  ["openai", "/v1/completions", ["--logprobs", "2", "--top-k", "20", "--temperature", "0.7"]],
  ["openai-chat", "/v1/chat/completions", ["--max-concurrency", "8"]],
])(
  "vllm bench serve gets every token through its %s back end, also of requests that were held",
  async (backend, endpoint, more) => {
    const pool = { accelerator: "cpu", devicesPerNode: 2, maxNodes: 1 };
    const { url } = await upService({ pool, spec: { model: { path: model } }, environment: {} });
    const post = (path: string, body = {}) =>
      fetch(url + path, {
        method: "POST",
        headers: { "Content-Type": "application/json" },
        body: JSON.stringify(body),
      });

    const holdPastHeartbeat = async (): Promise<void> => {
      const queued = async () =>
        expect(await (await fetch(`${url}/metrics`)).text()).toMatch(/queued_sequences\S+ [1-9]/);
      await vi.waitFor(queued, { timeout: 600_000, interval: 250 });
      // A held stream's headers come with its first heartbeat, and this one is younger than the generator's.
      const younger = await post("/v1/completions", { prompt: [1], stream: true });
      await post("/resume");
      await younger.text();
    };
    await post("/pause?mode=wait");
    const [{ stdout, result }] = await Promise.all([
      benchServe(url, ["--backend", backend, "--endpoint", endpoint, ...more]),
      holdPastHeartbeat(),
    ]);

    expect(stdout).not.toContain("unavailable");
    expect(result.errors.filter(Boolean)).toEqual([]);
    expect(result).toMatchObject({ completed: requests, failed: 0, output_lens: Array(requests).fill(outputTokens) });
    expect(Math.max(...result.ttfts)).toBeGreaterThan(10);
  },
);
