import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { range } from "../../src/support/collections.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { resource, run, writeManifest } from "./support.js";

/** Fifteen short samples and one long one. */
const rows = range(16).map((index) => ({ prompt: [3 + index, 40, 50 + index], budget: index === 5 ? 256 : 8 }));

async function rollOut(layout: string) {
  const folder = scratchFolder();
  writeFileSync(join(folder, "in.jsonl"), rows.map((row) => `${JSON.stringify(row)}\n`).join(""));
  const manifest = [
    resource("GPUPool", "local", { accelerator: "cpu", devicesPerNode: 2, maxNodes: 2 }),
    resource("MoEService", "demo", {
      pool: "local",
      model: { path: fixtureFolder("qwen3-moe") },
      nodesPerUnit: 2,
      layout,
    }),
    resource("RolloutJob", "job", {
      service: "demo",
      prompts: { path: "in.jsonl", maxTokensField: "budget" },
      sampling: { maxTokens: 256, temperature: 1, seed: 7, ignoreEos: true },
      output: { path: "out.jsonl" },
    }),
  ];
  const { code, stderr } = await run(["up", "-f", writeManifest(manifest, folder), "--port", "0", "--exit-when-done"]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  const lines = readFileSync(join(folder, "out.jsonl"), "utf8").trim().split("\n");
  const samples = lines.map((line) => JSON.parse(line)).sort((a, b) => a.prompt_index - b.prompt_index);
  return samples.map(({ token_ids }): number[] => token_ids);
}

it("gives a seeded, long-tailed rollout the same samples under ep, tp and auto", async () => {
  const inEp = await rollOut("ep");
  expect(inEp.map(({ length }) => length)).toEqual(rows.map(({ budget }) => budget));
  expect(await rollOut("tp")).toEqual(inEp);
  expect(await rollOut("auto")).toEqual(inEp);
});
