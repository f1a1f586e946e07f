import { describe, expect, it } from "vitest";
import { RolledBack } from "../../src/protocol/engine.js";
import { range } from "../../src/support/collections.js";
import { loadExpected } from "../support/fixtures.js";
import { never, type Request, startUnit, type TestUnit, type UnitOptions } from "../support/unit.js";
import { moeFolder, promptOf, tokensOf, useNats } from "./support.js";

const nats = useNats();
const start = (options: Partial<UnitOptions>) =>
  startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 1, layout: "cp", ...options });
const cachedOf = async ({ done }: Request) => (await done)[0].cachedTokens ?? 0;
const signalsOf = (unit: TestUnit) => unit.members[0].engine.signals();

describe("cp", () => {
  it("gives the reference on 4 nodes for prompts shorter than the ring, alone and beside a long one", async () => {
    const unit = await start({ nodes: 4, settings: { prefixCache: false } });
    const { cases } = loadExpected("qwen3-moe");
    const [long, ...short] = [64, 1, 2, 3, 7, 8, 9].flatMap((length) =>
      cases.filter(({ prompt_token_ids }) => prompt_token_ids.length === length),
    );
    expect(short).toHaveLength(6);
    for (const batch of [...short.map((one) => [one]), [...short, long]]) {
      const requests = batch.map(({ prompt_token_ids }) => unit.submit(prompt_token_ids, { maxTokens: 2 }));
      for (const [index, expected] of batch.entries()) {
        const [{ tokenIds, logprobs }] = await requests[index].done;
        expect(tokenIds).toEqual(expected.token_ids.slice(0, 2));
        expect(logprobs[0]).toBeCloseTo(expected.logprobs[0], 3);
      }
    }
    await expect(unit.submit([3], { on: unit.members[1] }).done).rejects.toMatchObject({ retry: true });
    expect(unit.members.map(({ engine }) => engine.capabilities().fronts)).toEqual([4, 0, 0, 0]);
  });

  it("serves on two nodes a context that one cannot hold, and does not leave it behind", async () => {
    const roomy = await start({ nodes: 1, layout: "tp" });
    const [prompt, maxTokens] = [promptOf(700), 40];
    const expected = await tokensOf([roomy.submit(prompt, { maxTokens })]);

    const unit = await start({ layout: "tp", settings: { memoryBytesPerDevice: 800_000 } });
    const { tp = 0, cp = 0 } = signalsOf(unit).sequenceTokenCapacity ?? {};
    expect(tp).toBeLessThan(prompt.length);
    expect(cp).toBe(2 * tp);
    await expect(unit.submit(prompt, { maxTokens }).done).rejects.toThrow(/a sequence holds/);
    await expect(unit.submit(promptOf(tp - 9), { maxTokens }).done).rejects.toMatchObject({ retry: true });
    const figures = await unit.switchTo("cp", "inPlace");
    expect(figures.map((node) => node.weightBytesBetweenNodes + node.weightBytesWithinNode)).toEqual([0, 0]);

    const back = unit.plan("tp", "inPlace");
    await unit.prepare(back);
    const request = unit.submit(prompt, { maxTokens });
    expect(signalsOf(unit).longestSequenceTokens).toBe(740);
    for (const outcome of await Promise.allSettled(unit.members.map(({ engine }) => engine.commit(never)))) {
      expect(outcome).toMatchObject({ reason: expect.any(RolledBack) });
      expect(outcome).toMatchObject({ reason: { message: expect.stringMatching(/a sequence needs 740 tokens/) } });
    }
    expect(await tokensOf([request])).toEqual(expected);
  });

  it("offers no more room than the other layouts on a unit of one node", async () => {
    const unit = await start({ nodes: 1, devices: 2, layout: "tp", settings: { memoryBytesPerDevice: 800_000 } });
    const { ep, tp, cp } = signalsOf(unit).sequenceTokenCapacity ?? {};
    expect([tp, cp]).toEqual([ep, ep]);
  });

  it("carries live KV, shared pages included, through every switch and change of size", async () => {
    const unit = await start({ devices: 2, layout: "tp", settings: { maxBatchTokens: 24 } });
    const sampling = { temperature: 1, maxTokens: 60 };
    const submit = () => [
      unit.submit(promptOf(150), { ...sampling, n: 3 }),
      unit.submit(promptOf(1), sampling),
      unit.submit([...promptOf(100), ...promptOf(31, 1)], sampling),
    ];
    const expected = await tokensOf(submit());
    const [first, second, third] = [...unit.members, unit.addNode()];
    for (const [layout, strategy, members] of [
      ["cp", "overlapped", [first, second]],
      ["ep", "inPlace", [first, second]],
      ["cp", "overlapped", [first, second]],
      ["cp", "overlapped", [third, first, second]],
      ["cp", "inPlace", [first, second]],
      ["tp", "overlapped", [first, second]],
    ] as const) {
      const plan = unit.plan(layout, strategy, [...members]);
      await unit.prepare(plan);
      const requests = submit();
      await requests[0].reaches(5);
      const figures = await unit.commit(plan);
      expect(
        figures.some(({ kvBytes }) => kvBytes > 0),
        `KV moves to ${layout}`,
      ).toBe(true);
      expect(await tokensOf(requests), `to ${layout} on ${members.length}`).toEqual(expected);
    }
    expect(unit.failures).toEqual([]);
  });

  it("calibrates the other two layouts when it starts in cp, and then estimates prefills", async () => {
    const unit = await start({ calibrate: true, settings: { maxSequences: 1 } });
    expect(new Set(signalsOf(unit).steps.map(({ layout }) => layout))).toEqual(new Set(["ep", "tp"]));
    await unit.submit(promptOf(200), { maxTokens: 2 }).done;
    const request = unit.submit(promptOf(400, 1), { maxTokens: 1, priority: 1 });
    const [{ priority, tokens, aloneMs, allInCpMs }] = signalsOf(unit).prefills ?? [];
    expect([priority, tokens, aloneMs.tp]).toEqual([1, 400, 2 * allInCpMs]);
    await request.done;
    const nextTurn = unit.submit([...promptOf(400, 1), ...range(10)], { maxTokens: 1 });
    expect(signalsOf(unit).prefills).toMatchObject([{ tokens: 410 - 384 }]);
    await nextTurn.done;
  });

  it("fails, and says who is missing, when a node goes", async () => {
    const unit = await start({ settings: { collectiveTimeoutMs: 10_000 } });
    await unit.submit(promptOf(9), { maxTokens: 2000 }).reaches(2);
    await unit.members[1].engine.close();
    await expect.poll(() => unit.failures[0]?.message, { timeout: 30_000 }).toMatch(/node-1/);
  });
});

describe("a conversation", () => {
  it("prefills only its new tokens in every layout, and after a switch that it was running through", async () => {
    const unit = await start({ devices: 2, layout: "ep" });
    const turn = (prompt: number[], maxTokens = 9) => unit.submit(prompt, { maxTokens, on: unit.members[0] });
    const answers: number[][][][] = [];
    for (const layout of ["ep", "tp", "cp"] as const) {
      if (layout !== "ep") await unit.switchTo(layout);
      const opening = turn(promptOf(60));
      expect(await cachedOf(opening)).toBe(0);
      const later = turn([...promptOf(60), ...opening.samples[0].tokenIds, ...range(5)]);
      expect(await cachedOf(later), layout).toBe(64);
      answers.push(await tokensOf([opening, later]));
    }
    expect(answers.slice(1)).toEqual([answers[0], answers[0]]);

    const plan = unit.plan("tp", "overlapped");
    await unit.prepare(plan);
    const running = turn(promptOf(200, 1), 60);
    await running.reaches(1);
    await unit.commit(plan);
    await running.done;
    expect(await cachedOf(turn(promptOf(200, 1)))).toBe(192);
  });
});
