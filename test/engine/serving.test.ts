import { describe, expect, it } from "vitest";
import { range } from "../../src/support/collections.js";
import { startUnit } from "../support/unit.js";
import { constantModel, moeFolder, promptOf, tokensOf, useNats } from "./support.js";

const nats = useNats();
const single = { modelPath: moeFolder, nodes: 1, devices: 1, layout: "ep" } as const;

describe("sampling", () => {
  it("reports raw logprobs by default and processed ones on request, in both layouts", async () => {
    const unit = await startUnit({
      nats: nats(),
      modelPath: await constantModel(),
      nodes: 1,
      devices: 4,
      layout: "ep",
    });
    const logprobOfZero = async (options: Parameters<typeof unit.submit>[1]) => {
      const [sample] = await unit.submit([1], { temperature: 0.5, maxTokens: 16, topLogprobs: 2, ...options }).done;
      expect(sample.logprobs).toHaveLength(16);
      const logprob = sample.logprobs[sample.tokenIds.indexOf(0)];
      expect(sample.topLogprobs[0][0]).toEqual([0, logprob]);
      return logprob;
    };
    for (const layout of ["tp", "ep"] as const) {
      await unit.switchTo(layout);
      expect(await logprobOfZero({ topK: 2 })).toBeCloseTo(-0.408, 3);
      expect(await logprobOfZero({ logprobsMode: "processed" })).toBeCloseTo(-0.143, 3);
      expect(await logprobOfZero({ logprobsMode: "processed", topK: 2 })).toBeCloseTo(-0.127, 3);
    }
  });

  it("continues a replayed sample exactly, and ends at a stop token or at the limit", async () => {
    const unit = await startUnit({ nats: nats(), ...single });
    const options = { temperature: 1, frequencyPenalty: 0.5 };
    const [whole] = await tokensOf([unit.submit(promptOf(37), { ...options, n: 4 })]);
    const replayed = whole.map((tokens, sample) => tokens.slice(0, 8 * sample));
    const samples = await unit.submit(promptOf(37), { ...options, replayed }).done;
    expect(samples.map(({ tokenIds }) => tokenIds)).toEqual(whole);
    expect(samples.map(({ finishReason }) => finishReason)).toEqual(range(4).map(() => "length"));

    const stop = whole[0][5];
    const [stopped] = await unit.submit(promptOf(37), { ...options, stopTokenIds: [stop] }).done;
    expect(stopped).toMatchObject({ tokenIds: whole[0].slice(0, whole[0].indexOf(stop) + 1), finishReason: "stop" });
  });
});

describe("a node", () => {
  it("refuses what it can never run, and gives back what its queue cannot hold", async () => {
    const settings = { memoryBytesPerDevice: 600_000, maxWaiting: 2 };
    const unit = await startUnit({ nats: nats(), ...single, settings });
    const { maxSequenceTokens } = unit.members[0].engine.capabilities();
    expect(maxSequenceTokens).toBeLessThan(2048);
    for (const prompt of [[], [1, 99_999], [-1], promptOf(maxSequenceTokens)]) {
      await expect(unit.submit(prompt).done).rejects.toMatchObject({ retry: false });
    }
    const [longest, , third] = range(3).map(() => unit.submit(promptOf(maxSequenceTokens - 3)));
    await expect(third.done).rejects.toMatchObject({ retry: true });
    const [{ tokenIds, finishReason }] = await longest.done;
    expect([tokenIds.length, finishReason]).toEqual([3, "length"]);
  });

  it("preempts when its KV is full without changing a token", async () => {
    const run = async (settings: object) => {
      const unit = await startUnit({ nats: nats(), ...single, settings });
      return tokensOf(range(6).map((salt) => unit.submit(promptOf(35, salt), { n: 3, temperature: 1, maxTokens: 70 })));
    };
    expect(await run({ memoryBytesPerDevice: 600_000, maxBatchTokens: 20 })).toEqual(await run({}));
  });

  it("measures steps in both layouts and the switch both ways when it calibrates", async () => {
    const settings = { maxSequences: 4 };
    const unit = await startUnit({ nats: nats(), ...single, nodes: 2, devices: 2, calibrate: true, settings });
    const { engine } = unit.members[0];
    const { steps, switches } = engine.signals();
    for (const layout of ["ep", "tp"]) {
      expect(steps).toContainEqual(expect.objectContaining({ layout, nodes: 2, batch: 1, source: "probe" }));
    }
    expect(steps.every(({ stepMs }) => stepMs > 0)).toBe(true);
    expect(switches.map(({ from, to }) => `${from}→${to}`)).toEqual(["ep→tp", "tp→ep"]);

    await tokensOf(range(4).map((salt) => unit.submit(promptOf(5, salt))));
    expect(engine.signals().steps).toContainEqual(expect.objectContaining({ layout: "ep", batch: 4, source: "live" }));
    expect(engine.signals()).toMatchObject({ running: 0, waiting: 0, kvTokensUsed: 0 });
    await unit.switchTo("tp");
    expect(await tokensOf([unit.submit(promptOf(5))])).toHaveLength(1);
  });
});
