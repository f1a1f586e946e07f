import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Command } from "commander";
import { afterAll, describe, expect, it, vi } from "vitest";
import { addPlanningCommands } from "../../src/cli/commands/planning.js";
import { largeConfig } from "./models.js";

const folder = mkdtempSync(join(tmpdir(), "planning-"));
afterAll(() => rmSync(folder, { recursive: true }));
writeFileSync(join(folder, "config.json"), JSON.stringify({ ...largeConfig, model_type: "<script>" }));
const trace = join(folder, "trace.csv");
writeFileSync(
  trace,
  "TIMESTAMP,ContextTokens,GeneratedTokens\n2024-01-01 10:00:00,90,400\n2024-01-01 10:00:02,50,300\n",
);

async function moeshift(line: string, ...more: string[]) {
  const program = new Command().exitOverride().configureOutput({ writeErr: () => {} });
  addPlanningCommands(program);
  const log = vi.spyOn(console, "log").mockImplementation(() => {});
  try {
    await program.parseAsync([...line.split(" "), ...more, "--model", folder, "--accelerator", "H200"], {
      from: "user",
    });
    return log.mock.calls.join("\n");
  } finally {
    log.mockRestore();
  }
}

describe("the planning commands", () => {
  it("estimate gives one point, and says when it does not fit", async () => {
    const point = "estimate --layout tep --nodes 1 --concurrency 8 --input-tokens 100 --output-tokens 100 -o json";
    const [narrow, wide] = [
      JSON.parse(await moeshift(`${point} --devices-per-node 2 --precision fp8`)),
      JSON.parse(await moeshift(`${point} --devices-per-node 2 --precision bf16`)),
    ];
    expect([narrow.fits, wide.fits]).toEqual([true, false]);
    expect(narrow.tpotMs).toBeLessThan(narrow.ttftMs);
    expect(narrow.activeParams).toBeLessThan(narrow.totalParams);
    expect(await moeshift("estimate --devices-per-node 3")).toMatch(/32 attention heads cannot be split over 3/);
  });

  it("plan prints the frontier, each tier and the crossover", async () => {
    const text = await moeshift("plan --max-devices 16 --tier chat:1s:20ms --tier never::1ms");
    expect(text).toMatch(/frontier.*Best for chat.*No layout meets the goal for never.*overtakes/s);
  });

  it("simulate compares auto with each fixed layout, and writes a report that needs no network", async () => {
    const report = join(folder, "report.html");
    const flags = "--nodes 2 --tier urgent:5s:1ms --tier batch --burst 1s:5s -o json";
    const { requests, runs } = JSON.parse(await moeshift(`simulate ${flags}`, "--trace", trace, "--report", report));
    expect(requests).toBe(2);
    expect(runs).toMatchObject(
      ["auto", "ep", "tp"].map((layout) => ({ layout, goalsMet: 0, tiers: [{ requests: 1 }, { requests: 1 }] })),
    );
    const html = readFileSync(report, "utf8");
    expect(html).toContain("Sequences in flight");
    expect(html).not.toMatch(/<(script|link|img)[^>]+(src|href)=|<h1><script>/);
  });

  it("each takes a switch strategy, which means vllm unless an engine is named", async () => {
    const json = async (line: string) => JSON.parse(await moeshift(`${line} -o json`));
    expect(await json("estimate --switch-strategy sleep")).toEqual(await json("estimate --engine vllm"));
    expect((await json("estimate --switch-strategy reshard")).problem).toMatch(
      /reshard moves the experts of qwen3_moe/,
    );
    const pauseMs = async (how: string) =>
      (await json(`plan --nodes 2 --switch-strategy ${how}`)).crossovers[0].switchMs.epToTp;
    expect(await pauseMs("restart")).toBeGreaterThan(await pauseMs("sleep"));
    await expect(moeshift("simulate --switch-strategy reshard --trace", trace)).rejects.toThrow(/not of <script>/);
  });

  it.each([
    ["estimate --engine sglang --switch-strategy reshard", /only vllm can/],
    ["plan --engine builtin --switch-strategy sleep", /only vllm and sglang can/],
    ["estimate --nodes 0", /whole number from 1/],
    ["estimate --memory-per-device lots", /such as 512Mi/],
    ["plan --time-per-token 25", /needs a duration/],
    ["plan --tier a --tier a", /its own name/],
  ])("refuses `%s`", async (line, message) => {
    await expect(moeshift(line)).rejects.toThrow(message);
  });
});
