import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { compareStreams, type GreedyOutput, judgeSwitchedStreams, noiseOf } from "../../src/cli/check/compare.js";
import { startsDifferently } from "../../src/cli/check/load-generator.js";
import { range } from "../../src/support/collections.js";
import { scratchFolder } from "../support/fixtures.js";
import { freePort } from "../support/servers.js";
import { type Behaviour, likeliest, standInService } from "./stand-in-service.js";
import { run, start } from "./support.js";

const streams = (...lists: number[][]) =>
  lists.map((tokenIds) => ({ tokenIds, firstTokenMs: 0, perTokenMs: 0, longestGapMs: 0 }));

it("tells wrong weights from near-ties", () => {
  const baseline = streams([1, 2], [3, 4], [5, 6]);
  expect(startsDifferently(streams([1, 9], [9, 9], [5, 9]), baseline)).toBe(false);
  expect(startsDifferently(streams([9, 2], [9, 4], [5, 6]), baseline)).toBe(true);
});

describe("streams that crossed a switch", () => {
  function complete(prompt: string, errorsAt: (position: number) => Record<string, number>): GreedyOutput {
    const result: GreedyOutput = { tokenIds: [], topLogprobs: [] };
    for (const position of range(40)) {
      const { token, logprobs } = likeliest([prompt, ...result.tokenIds], errorsAt(position));
      result.tokenIds.push(token);
      result.topLogprobs.push(logprobs);
    }
    return result;
  }

  /** Sixteen streams that cross at unequal positions, and from there on have the error of their stream. */
  function judge(seed: number, rounding: number, errorOf: (stream: number) => number) {
    const streams = range(16).map((stream) => {
      const [prompt, crossedAt] = [`${seed} ${stream}`, 1 + 2 * stream];
      const reference = complete(prompt, () => ({ ep: rounding }));
      const undisturbed = complete(prompt, () => ({ tp: rounding }));
      const crossed = complete(prompt, (at) =>
        at < crossedAt ? { ep: rounding } : { tp: rounding, kv: errorOf(stream) },
      );
      return {
        noise: compareStreams(undisturbed, reference),
        switched: { ...compareStreams(crossed, reference), crossedAt },
      };
    });
    const switchedStreams = streams.map(({ switched }) => switched);
    const diverged = switchedStreams.filter(({ deviations }) => deviations.length < 40).length;
    return { ...judgeSwitchedStreams(switchedStreams, noiseOf(streams.map(({ noise }) => noise))), diverged };
  }

  it.each(range(4))("agree although near-ties part most of them (seed %i)", (seed) => {
    const result = judge(seed, 0.2, () => 0);
    expect(result).toMatchObject({ agrees: true, compared: 16 });
    expect(result.diverged).toBeGreaterThan(8);
  });

  it.each<[string, number, (stream: number) => number]>([
    ["all are a little wrong, in float32", 0, () => 0.4],
    ["all are wrong, in narrow floats", 0.1, () => 1],
    ["one is far off, in narrow floats", 0.1, (stream) => (stream === 5 ? 20 : 0)],
  ])("differ when %s", (_, rounding, errorOf) => {
    expect(judge(0, rounding, errorOf).agrees).toBe(false);
  });

  it("agree when only one is a little off, as after a near-tie between experts", () => {
    expect(judge(0, 0.1, (stream) => (stream === 5 ? 0.8 : 0))).toMatchObject({ agrees: true, differing: 1 });
  });

  it("are not compared once a near-tie has diverged them", () => {
    const switched = { deviations: [0, 0, 0.05], divergedSharply: false, crossedAt: 3 };
    expect(judgeSwitchedStreams([switched], 0)).toMatchObject({ crossed: 1, compared: 0 });
  });
});

describe("`moeshift check` under reshard", () => {
  const load = ["--streams", "8", "--tokens", "48"];

  async function check(behaviour: Behaviour, ...args: string[]) {
    const file = join(scratchFolder(), "report.md");
    const server = await standInService(behaviour);
    const { code, stdout } = await run(["check", "demo", "--server", server, ...load, "--report", file, ...args]);
    return { code, stdout, report: readFileSync(file, "utf8") };
  }

  it("passes a service whose layouts only round differently, and gives what the switches moved", async () => {
    const { code, stdout, report } = await check({ rounding: 0.02 });
    expect(code, stdout).toBe(0);
    expect(stdout).toMatch(/ep → tp by reshard .* moved 3.0 GB and 8 sequences, recomputed 0 tokens/);
    expect(report).toMatch(/^# moeshift check: passed/);
    for (const fact of [/moeshift: \d+\.\d+/, "engine: vllm", "accelerator: H200", "bytesMoved: 3000000000"]) {
      expect(report).toMatch(fact);
    }
  });

  it("fails when only the streams that crossed go wrong", async () => {
    const error = ({ crossed }) => (crossed ? 3 : 0);
    const { code, stdout, report } = await check({ rounding: 0.02, error }, "-o", "json");
    const { passed, layouts, switches } = JSON.parse(stdout);
    expect([code, passed]).toEqual([1, false]);
    expect(layouts.map(({ fault }) => fault)).toEqual([undefined, undefined, undefined]);
    expect(switches).toMatchObject(range(2).map(() => ({ streamsBroken: 0, crossing: { agrees: false } })));
    expect(report).toMatch(/^# moeshift check: failed.*## Findings\s+```text\nep → tp by reshard: .* wrong KV/s);
  });

  it("fails when one layout has wrong weights", async () => {
    const { code, stdout } = await check({ error: ({ layout }) => (layout === "tp" ? 2 : 0) }, "-o", "json");
    expect(code).toBe(1);
    expect(JSON.parse(stdout).layouts.map(({ fault }) => Boolean(fault))).toEqual([false, true, false]);
  });

  it("fails when the unit falls back, unless another strategy was asked for", async () => {
    const outcome = { plan: { strategy: "restart" }, fallbackReason: "vLLM cannot switch by reshard: a test" };
    const { code, stdout } = await check({ outcome });
    expect(code).toBe(1);
    expect(stdout).toContain("it fell back from reshard on restart: vLLM cannot switch by reshard: a test");
    expect((await check({ outcome: { plan: outcome.plan } }, "--strategy", "restart")).code).toBe(0);
  });

  it("reports a failed switch, the engine's log and the limitations, and no credential", async () => {
    const env = (value: string) => [{ name: "A_VARIABLE", value }];
    const spec = {
      image: "example/vllm:1",
      env: env("hidden-1"),
      engineArgs: ["--max-num-batched-tokens", "8192", "--s3-secret", "hidden-2", "--x=https://me:hidden-3@host/"],
      layoutArgs: { ep: ['--extra={"access_key": "hidden-4"}'] },
      podTemplate: { spec: { containers: [{ name: "agent", env: env("hidden-5"), args: ["hidden-6"] }] } },
      gateway: { podTemplate: { metadata: { annotations: { note: "hidden-7" } } } },
    };
    const status = {
      units: [{ index: 0, phase: "Serving", layout: "ep", lastFailure: "its log ends:\n```\nhidden-1 hidden-5" }],
      conditions: [{ type: "Limited", status: "True", reason: "Engine", message: "vLLM cannot serve cp" }],
    };
    const { code, report } = await check({ spec, status, outcome: { phase: "Failed", message: "bad hidden-2" } });
    expect(code).toBe(1);
    expect(report).not.toContain("hidden");
    for (const fact of [
      "bad (left out)",
      "````text\nunit 0: its log",
      "cannot serve cp",
      "A_VARIABLE",
      "8192",
      spec.image,
    ]) {
      expect(report).toContain(fact);
    }
  });

  it.each([
    ["SIGINT", 130, "stopped by SIGINT"],
    ["SIGKILL", null, "it was still running"],
  ] as const)("leaves a report of what it had measured at a %s", async (signal, code, cause) => {
    const file = join(scratchFolder(), "report.md");
    const onSwitch = () => new Promise<void>(() => command.child.kill(signal));
    const command = start(["check", "demo", "--server", await standInService({ onSwitch }), ...load, "--report", file]);
    expect((await command.ended).code).toBe(code);
    expect(readFileSync(file, "utf8")).toMatch(new RegExp(`did not finish: ${cause}.*ep: first token in`, "s"));
  });

  it("leaves a report when there is no service, and refuses a file that it cannot write before it starts", async () => {
    const folder = scratchFolder();
    const args = ["check", "demo", "--server", `127.0.0.1:${await freePort()}`, "--report"];
    expect((await run([...args, join(folder, "report.md")])).code).toBe(1);
    expect(readFileSync(join(folder, "report.md"), "utf8")).toContain("did not finish: cannot reach");
    expect((await run([...args, join(folder, "no/report.md")])).stderr).toContain("cannot write the report");
  });
});
