import { resolve } from "node:path";
import { expect, it, vi } from "vitest";
import { fixtureFolder } from "../../support/fixtures.js";
import { python } from "./unit.js";

it("the plugin works with vLLM's asynchronous scheduler, model runner V2, GPU cache layout and CUDA IPC types", async () => {
  vi.stubEnv("PYTHONPATH", resolve("vllm-plugin"));
  expect(await python(["test/engines/reshard/plugin_checks.py", fixtureFolder("qwen3-moe-vllm")])).toBe(
    "11 ran, 0 failed",
  );
});
