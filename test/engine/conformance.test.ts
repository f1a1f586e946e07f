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

describe.each(names)("%s gives Transformers' tokens and logprobs", (name) => {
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
});
