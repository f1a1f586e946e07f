import { describe, expect, it } from "vitest";
import { at } from "../../../src/support/collections.js";
import { run } from "../../cli/support.js";
import { eventually } from "../../support/eventually.js";
import { fixtureFolder } from "../../support/fixtures.js";
import { upService } from "./service.js";
import { continuation } from "./stand-in/model.js";
import { standIns } from "./stand-ins.js";

const model = { path: fixtureFolder("qwen3-moe") };
const cases = [[1], [2, 3]].map((ids) => ({
  prompt_token_ids: ids,
  token_ids: continuation(ids, 300 + 37 * ids.length),
}));

describe("`moeshift up` with a stand-in", () => {
  it("for SGLang switches two nodes by each strategy, and returns from a failed surge, with no token lost", async () => {
    const engines = standIns();
    const service = await upService({
      pool: { accelerator: "H200", devicesPerNode: 2, maxNodes: 4 },
      spec: { engine: "sglang", model, nodesPerUnit: 2, layout: "tp" },
      environment: engines.environment,
    });
    const { nodes } = await service.unit();
    const cure = engines.inflict("dies-ep");
    const failed = await service.switchUnder(cases, "--to", "ep");
    expect(failed).toMatchObject({ code: 1, status: { plan: { strategy: "surge" } } });
    expect(failed.stderr).toContain("the expert kernel is not implemented");
    expect((await service.condition("Limited"))?.message).toContain("the policy keeps off ep");
    await eventually(async () => expect((await service.unit()).spareNodes).toBeUndefined());
    cure();

    for (const [to, strategy] of [
      ["ep", "surge"],
      ["tp", "sleep"],
      ["ep", "restart"],
    ] as const) {
      const { status } = await service.switchUnder(cases, "--to", to, "--strategy", strategy);
      expect(status, status?.message).toMatchObject({ phase: "Succeeded", plan: { strategy } });
      expect(status?.requestsMoved).toBeGreaterThan(0);
    }
    expect((await service.unit()).nodes.filter((node) => nodes.includes(node))).toEqual([]);
    expect(engines.alive().map(({ layout }) => layout)).toEqual(["ep", "ep"]);
  }, 400_000);

  it("for vLLM outlives its engine and its agent, and passes `moeshift check`", async () => {
    const engines = standIns();
    const service = await upService({
      pool: { accelerator: "H200", devicesPerNode: 2, maxNodes: 1 },
      spec: { engine: "vllm", model, layout: "tp" },
      environment: engines.environment,
    });
    const { prompt_token_ids, token_ids } = at(cases, 0);
    const victims = [() => at(engines.alive(), 0).pid, () => Number(at(engines.alive(), 0).node)];
    for (const [index, victim] of victims.entries()) {
      const streamed = await service.complete(prompt_token_ids, token_ids.length, () =>
        process.kill(victim(), "SIGKILL"),
      );
      expect(streamed.token_ids).toEqual(token_ids);
      if (index === 0) expect((await service.unit()).lastFailure).toContain("vLLM in tp was killed by SIGKILL");
    }
    expect(engines.alive()).toHaveLength(1);

    const check = await run(["check", "demo", "--server", service.url, "--streams", "3", "-o", "json"]);
    expect(check.code, check.stderr).toBe(0);
    expect(JSON.parse(check.stdout)).toMatchObject({
      passed: true,
      layouts: [{ layout: "tp" }, { layout: "ep", sameTokens: 1 }, { layout: "tp", sameTokens: 1 }],
      switches: [
        { from: "tp", to: "ep", strategy: "sleep", streamsBroken: 0 },
        { from: "ep", to: "tp", strategy: "sleep", streamsBroken: 0 },
      ],
    });
    const refused = await run(["check", "demo", "--server", service.url, "--to", "cp"]);
    expect(refused.code).toBe(1);
    expect(refused.stdout).toContain("more devices on a node (2) than KV heads (2)");

    service.up.child.kill("SIGTERM");
    await service.up.ended;
    await eventually(() => expect(engines.alive()).toEqual([]));
  }, 400_000);
});
