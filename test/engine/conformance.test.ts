import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, it } from "vitest";
import { type ExpectedCase, fixtureFolder } from "../support/fixtures.js";
import { type Request, startUnit, type TestUnit } from "../support/unit.js";
import { useNats } from "./support.js";

/** Holds model folders, each with a NAME.expected.json beside it. */
const folder = process.env.MOESHIFT_REFERENCE_DIR ?? dirname(fixtureFolder("llama"));
const suffix = ".expected.json";
const names = readdirSync(folder).flatMap((file) => (file.endsWith(suffix) ? file.slice(0, -suffix.length) : []));

const nats = useNats();

const everyRing = [
  [2, 2, "passKv"],
  [3, 1, "passQ"],
  [4, 1, "passKv"],
  [2, 1, "passQ"],
  [3, 1, "passKv"],
  [4, 1, "passQ"],
] as const;

describe.each(names)("%s gives Transformers' tokens and logprobs", (name) => {
  // The fixtures divide the rings between them, and other models run all.
  const rings = everyRing.filter((_, index) => process.env.MOESHIFT_REFERENCE_DIR || index === names.indexOf(name) % 6);
  const modelPath = join(folder, name);
  const cases: ExpectedCase[] = JSON.parse(readFileSync(modelPath + suffix, "utf8")).cases;
  const submitAll = (unit: TestUnit) =>
    cases.map(({ prompt_token_ids, token_ids }) => unit.submit(prompt_token_ids, { maxTokens: token_ids.length }));

  async function expectReference(requests: Request[]) {
    for (const [index, expected] of cases.entries()) {
      const [{ tokenIds, logprobs }] = await requests[index].done;
      expect(tokenIds, expected.name).toEqual(expected.token_ids);
      const errors = logprobs.map((logprob, position) => Math.abs(logprob - expected.logprobs[position]));
      expect(Math.max(...errors), expected.name).toBeLessThan(2e-3);
    }
  }

  it("on one rank", async () => {
    const unit = await startUnit({ nats: nats(), modelPath, nodes: 1, devices: 1, layout: "ep" });
    await expectReference(submitAll(unit));
  });

  it.each([
    [2, 2],
    [3, 1],
    [1, 4],
  ])("at %i×%i in ep, in tp, and across switches of both kinds", async (nodes, devices) => {
    const settings = { maxBatchTokens: 128 };
    const unit = await startUnit({ nats: nats(), modelPath, nodes, devices, layout: "tp", settings });
    await expectReference(submitAll(unit));
    await unit.switchTo("ep");
    await expectReference(submitAll(unit));
    await unit.switchTo("tp");

    for (const strategy of ["overlapped", "inPlace"] as const) {
      const toEp = unit.plan("ep", strategy);
      await unit.prepare(toEp);
      const requests = submitAll(unit);
      await requests[0].reaches(2);
      await unit.commit(toEp);
      expect(unit.members.flatMap(({ engine }) => engine.held())).not.toEqual([]);
      await unit.switchTo("tp", strategy);
      await expectReference(requests);
    }
    expect(unit.failures).toEqual([]);
  });

  it.each(rings)("in cp at %i×%i with ring %s, turn after turn and across switches", async (nodes, devices, ring) => {
    const settings = { maxBatchTokens: 64, ring };
    const unit = await startUnit({ nats: nats(), modelPath, nodes, devices, layout: "cp", settings });
    // A later turn is sent once the one before it has ended, and so finds it in the cache.
    const requests: Request[] = [];
    for (const { name, prompt_token_ids, token_ids } of cases) {
      if (name.startsWith("turn")) await requests.at(-1)?.done;
      requests.push(unit.submit(prompt_token_ids, { maxTokens: token_ids.length }));
    }
    await expectReference(requests);
    for (const { samples } of requests.filter((_, index) => cases[index].name.startsWith("turn"))) {
      expect(samples[0].cachedTokens).toBeGreaterThan(0);
    }

    const toEp = unit.plan("ep", "overlapped");
    await unit.prepare(toEp);
    const inFlight = submitAll(unit);
    await inFlight[0].reaches(2);
    await unit.commit(toEp);
    for (const layout of ["cp", "tp", "cp"] as const) await unit.switchTo(layout, "inPlace");
    await expectReference(inFlight);
    expect(unit.failures).toEqual([]);
  });
});
