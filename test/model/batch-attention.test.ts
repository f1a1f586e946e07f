import { describe, expect, it } from "vitest";
import { lengthOf } from "../../src/distributed/reshard/placement.js";
import { attentionGroupsPerNode } from "../../src/model/layouts.js";
import { loadExpected } from "../support/fixtures.js";
import { expectTransformers, loadRanks } from "./ranks.js";

const byBatch = (name: string, devices: number) =>
  loadRanks(name, { layout: "tp", devices, settings: { attention: "batch" } });

describe("attention sharded over the batch", () => {
  it.each([
    ["qwen2-moe", 3],
    ["deepseek-v3", 4],
    ["mixtral", 2],
  ])("gives Transformers' answers for %s on %i devices, also for a prompt in chunks", async (name, devices) => {
    const ranks = await byBatch(name, devices);
    await expectTransformers(ranks, name);

    const [{ prompt_token_ids: prompt, logprobs }] = loadExpected(name).cases.filter((one) => one.name === "ids-130");
    const threads = [ranks.open(), ranks.open()];
    await ranks.step(threads, [prompt.slice(0, 37), prompt.slice(0, 5)]);
    await ranks.step(threads, [prompt.slice(37, 90), prompt.slice(5, 120)]);
    const drawn = await ranks.step(threads, [prompt.slice(90), prompt.slice(120)]);
    for (const { logprob } of drawn) expect(logprob).toBeCloseTo(logprobs[0], 3);
  });

  it("leaves each rank 1/P of the KV, where dividing by heads leaves it all of one shared head", async () => {
    const bytesForEachRank = async (attention: "heads" | "batch") => {
      const ranks = await loadRanks("qwen3-moe-uneven", { layout: "tp", devices: 4, settings: { attention } });
      const threads = [ranks.open(), ranks.open(), ranks.open(), ranks.open()];
      await ranks.step(
        threads,
        threads.map(() => new Array(16).fill(9)),
      );
      const pageBytes = lengthOf(ranks.memory.pageSpan(ranks.parallel, 0));
      return [0, 1, 2, 3].map((device) => {
        const here = threads.filter(({ group }) => group === device % attentionGroupsPerNode(ranks.parallel));
        return here.flatMap(({ pages }) => pages).length * pageBytes;
      });
    };
    // 64 tokens × 3 layers × keys and values × 10 wide × 4 bytes
    const whole = 64 * 3 * 2 * 10 * 4;
    expect(await bytesForEachRank("heads")).toEqual(new Array(4).fill(whole));
    expect(await bytesForEachRank("batch")).toEqual(new Array(4).fill(whole / 4));
  });
});
