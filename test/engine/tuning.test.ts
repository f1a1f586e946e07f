import { describe, expect, it } from "vitest";
import { sumOf } from "../../src/support/collections.js";
import { eventually } from "../support/eventually.js";
import { fixtureFolder, loadExpected } from "../support/fixtures.js";
import { startUnit, type TestUnit } from "../support/unit.js";
import { useNats } from "./support.js";

const nats = useNats();

const name = "deepseek-v3";
const modelPath = fixtureFolder(name);
const cases = loadExpected(name).cases.filter((one) => /^ids-(1|9|64|130)$/.test(one.name));
const submitAll = (unit: TestUnit) =>
  cases.map(({ prompt_token_ids }) => unit.submit(prompt_token_ids, { maxTokens: 8, on: unit.members[0] }));
const onEachNode = <T>(unit: TestUnit, read: (engine: TestUnit["members"][0]["engine"]) => Promise<T>) =>
  Promise.all(unit.members.map(({ engine }) => read(engine)));

describe("a unit with pinned settings", () => {
  it("carries live KV between attention by batch, cp and ep, over 2D weights", async () => {
    const settings = { attention: "batch", feedForward: "2d", maxBatchTokens: 48 } as const;
    const unit = await startUnit({ nats: nats(), modelPath, nodes: 2, devices: 2, layout: "tp", settings });
    const requests = submitAll(unit);
    for (const layout of ["cp", "tp", "ep", "tp"] as const) {
      const plan = unit.plan(layout, layout === "ep" ? "inPlace" : "overlapped");
      await unit.prepare(plan);
      requests.push(...submitAll(unit));
      await requests.at(-2)?.reaches(2);
      await unit.commit(plan);
    }
    for (const [index, request] of requests.entries()) {
      expect((await request.done)[0].tokenIds).toEqual(cases[index % cases.length].token_ids.slice(0, 8));
    }
    expect(unit.failures).toEqual([]);
  });

  it("keeps int8 weights to the bit through switches, and copies hot experts between nodes", async () => {
    const settings = { weights: "int8", spareExperts: 1 } as const;
    const unit = await startUnit({ nats: nats(), modelPath, nodes: 2, devices: 2, layout: "tp", settings });
    const loaded = await onEachNode(unit, (engine) => engine.shardDigests());
    const repetitive = async (tokenId: number) => {
      const [{ tokenIds }] = await unit.submit(new Array(700).fill(tokenId), { maxTokens: 16 }).done;
      return tokenIds;
    };
    const expected = await repetitive(40);

    await unit.switchTo("ep", "inPlace");
    expect(await repetitive(40)).toEqual(expected);
    const stats = (await onEachNode(unit, (engine) => engine.rankStats())).flat();
    expect(sumOf(stats, ({ expertCopies }) => expertCopies)).toBeGreaterThan(0);
    await eventually(() => expect(unit.members[0].engine.signals().expertRows?.[0]).toBeGreaterThan(0));

    await unit.switchTo("tp", "overlapped");
    expect(await onEachNode(unit, (engine) => engine.shardDigests())).toEqual(loaded);
    expect(unit.failures).toEqual([]);
  });
});
