import { rmSync } from "node:fs";
import { connect } from "nats";
import { describe, expect, it, onTestFinished } from "vitest";
import { MemoryMap } from "../../src/engine/memory/memory-map.js";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { generateModel } from "../../src/model/synthetic/generate.js";
import { builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import type { SwitchStats } from "../../src/protocol/reports.js";
import { range, sumOf } from "../../src/support/collections.js";
import { eventually } from "../support/eventually.js";
import { copyFixture, scratchFolder } from "../support/fixtures.js";
import { startUnit, type TestUnit } from "../support/unit.js";
import { heldBy, moeFolder, promptOf, tokensOf, useNats } from "./support.js";

const nats = useNats();
const digestsOf = (unit: TestUnit) => Promise.all(unit.members.map(({ engine }) => engine.shardDigests()));
const betweenNodes = (figures: SwitchStats[]) => figures.map((node) => node.weightBytesBetweenNodes);

const layers = 8;

/** Mostly experts, as real models are. */
async function expertHeavyModel() {
  const folder = scratchFolder();
  const config = {
    model_type: "qwen3_moe",
    vocab_size: 512,
    hidden_size: 64,
    num_hidden_layers: layers,
    num_attention_heads: 4,
    num_key_value_heads: 2,
    head_dim: 8,
    moe_intermediate_size: 256,
    num_experts: 16,
    num_experts_per_tok: 2,
    max_position_embeddings: 512,
  };
  await generateModel(folder, { config, seed: 1 });
  const checkpoint = await Checkpoint.open(folder);
  checkpoint.close();
  const experts = checkpoint.tensors.filter(({ expert }) => expert !== undefined);
  return { folder, checkpoint, expertBytes: sumOf(experts, ({ rows, columns }) => 2 * rows * columns) };
}

describe("weights", () => {
  it.each(["qwen3-moe", "qwen3-moe-uneven"])(
    "of %s return byte-identical with the checkpoint deleted",
    async (name) => {
      const modelPath = copyFixture(name);
      const unit = await startUnit({ nats: nats(), modelPath, nodes: 2, devices: 2, layout: "tp" });
      const tp = await digestsOf(unit);
      await unit.load("ep");
      const ep = await digestsOf(unit);
      expect(ep[0][0]).not.toEqual(ep[1][0]);
      rmSync(modelPath, { recursive: true });

      for (const strategy of ["inPlace", "overlapped"] as const) {
        for (const back of ["inPlace", "overlapped"] as const) {
          await unit.switchTo("tp", strategy);
          expect(await digestsOf(unit)).toEqual(tp);
          await unit.switchTo("ep", back);
          expect(await digestsOf(unit)).toEqual(ep);
        }
      }
    },
  );

  it("cross nodes within ParaSMoE's bound for ep→tp, and not at all for tp→ep", async () => {
    const { folder: modelPath, expertBytes } = await expertHeavyModel();
    const settings = { carrier: "nats" as const };
    const unit = await startUnit({ nats: nats(), modelPath, nodes: 2, devices: 2, layout: "ep", settings });
    const tap = await connect({ servers: nats().url });
    onTestFinished(() => tap.close());
    // Frames that are sent again count once.
    const frames = new Set<string>();
    tap.subscribe(`${unit.rankSubjects}.>`, {
      callback: (_, { data }) => frames.add(Buffer.from(data).toString("latin1")),
    });
    const onTheWire = async () => {
      await tap.flush();
      const bytes = sumOf(frames, (frame) => frame.length);
      frames.clear();
      return bytes;
    };
    const framing = 0.01 * expertBytes;
    await onTheWire();

    // Mβ(N − 1)/N for each node.
    expect(betweenNodes(await unit.switchTo("tp"))).toEqual([expertBytes / 2, expertBytes / 2]);
    const sent = await onTheWire();
    expect(sent).toBeGreaterThanOrEqual(expertBytes);
    expect(sent).toBeLessThan(expertBytes + framing);

    expect(betweenNodes(await unit.switchTo("ep"))).toEqual([0, 0]);
    expect(await onTheWire()).toBeLessThan(framing);
  });

  it("convert in place, with live KV, in an arena of (K+2)/K of tp's weights", async () => {
    const { folder: modelPath, checkpoint } = await expertHeavyModel();
    const memory = new MemoryMap(checkpoint, 2, builtinSettingsSchema.parse({ name: "builtin" }));
    const tpBytes = memory.weightBytes({ layout: "tp", nodes: 2, devices: 2 });
    expect(tpBytes / sumOf(checkpoint.tensors, ({ rows, columns }) => 2 * rows * columns)).toBeCloseTo(0.5, 2);
    const settings = { memoryBytesPerDevice: Math.floor((tpBytes * (layers + 2)) / layers) };
    const unit = await startUnit({ nats: nats(), modelPath, nodes: 2, devices: 2, layout: "ep", settings });
    const { engine } = unit.members[0];
    expect(engine.capabilities().strategies).toEqual(["inPlace"]);
    const { ep = 0, tp = 0 } = engine.signals().kvTokenCapacity;
    expect(ep).toBeGreaterThan(2 * tp);

    const submitAll = () => range(6).map((salt) => unit.submit(promptOf(20, salt), { maxTokens: 24 }));
    const expected = await tokensOf(submitAll());
    const before = await digestsOf(unit);
    await expect(unit.switchTo("tp", "overlapped")).rejects.toThrow(/no room for an overlapped switch/);
    const plan = unit.plan("tp", "inPlace");
    await unit.prepare(plan);
    const requests = submitAll();
    await requests[0].reaches(3);
    const figures = await unit.commit(plan);
    await unit.switchTo("ep", "inPlace");
    expect(sumOf(figures, ({ kvBytes }) => kvBytes)).toBeGreaterThan(0);
    expect(await tokensOf(requests)).toEqual(expected);
    expect(await digestsOf(unit)).toEqual(before);
  });
});

describe("sequences", () => {
  it("of a seeded rollout are the same in ep, in tp, and while switching back and forth", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 2, layout: "ep" });
    // Layouts round differently, which decides a tie between experts. With this seed no router comes near one.
    const sampling = { n: 3, temperature: 1, repetitionPenalty: 1.1, seed: 8 };
    const rollout = () =>
      range(16).map((salt) => {
        const maxTokens = salt === 5 ? 256 : 8;
        return unit.submit(promptOf(9 + 3 * salt, salt), { ...sampling, maxTokens });
      });
    const expected = await tokensOf(rollout());
    expect(new Set(expected[5].map(String)).size).toBe(3);
    await unit.switchTo("tp");
    expect(await tokensOf(rollout())).toEqual(expected);

    const requests = rollout();
    while (heldBy(unit).some(Boolean)) await unit.switchTo(unit.arrangement.layout === "ep" ? "tp" : "ep");
    expect(await tokensOf(requests)).toEqual(expected);
  });

  it("are spread evenly at a commit, and can be cancelled or submitted during it", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 2, layout: "ep" });
    const [expected] = await tokensOf([unit.submit(promptOf(40))]);
    const plan = unit.plan("tp", "overlapped");
    await unit.prepare(plan);
    const crowd = range(8).map((salt) => unit.submit(promptOf(40, salt), { maxTokens: 2000, on: unit.members[0] }));
    await crowd[7].reaches(1);
    const figures = await unit.commit(plan);
    expect(heldBy(unit)).toEqual([4, 4]);
    expect(figures[1].requestsMoved).toBe(4);
    expect(figures.map(({ tokensRecomputed }) => tokensRecomputed)).toEqual([0, 0]);

    const back = unit.plan("ep", "inPlace");
    await unit.prepare(back);
    const committed = unit.commit(back);
    const late = [];
    for (const { id } of crowd) {
      unit.cancel(id);
      late.push(unit.submit(promptOf(40)));
      await new Promise(setImmediate);
    }
    await committed;
    expect(await tokensOf(late)).toEqual(late.map(() => expected));
    expect(heldBy(unit)).toEqual([0, 0]);
    await eventually(() => expect(unit.members.map(({ engine }) => engine.signals().kvTokensUsed)).toEqual([0, 0]));
    expect(unit.failures).toEqual([]);
  });

  it("that make way for the new weights count as recomputed, in that switch only", async () => {
    const settings = { memoryBytesPerDevice: 1_200_000, maxBatchTokens: 2048 };
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 1, devices: 2, layout: "ep", settings });
    const { ep = 0 } = unit.members[0].engine.signals().kvTokenCapacity;
    const requests = range(Math.floor(ep / 420)).map((salt) => unit.submit(promptOf(380, salt), { maxTokens: 500 }));
    await Promise.all(requests.map((request) => request.reaches(1)));
    const plan = unit.plan("tp", "overlapped");
    await unit.prepare(plan);
    // With nothing left to hand over, all that is counted comes from the preparation.
    for (const { id } of requests) unit.cancel(id);
    expect((await unit.commit(plan))[0].tokensRecomputed).toBeGreaterThanOrEqual(380);
    expect((await unit.switchTo("ep"))[0].tokensRecomputed).toBe(0);
  });

  it.each(["overlapped", "inPlace"] as const)(
    "whose KV does not fit a switch %s are computed again",
    async (strategy) => {
      const settings = { memoryBytesPerDevice: 1_200_000, maxBatchTokens: 128 };
      const unit = await startUnit({
        nats: nats(),
        modelPath: moeFolder,
        nodes: 1,
        devices: 2,
        layout: "ep",
        settings,
      });
      const submitAll = () =>
        range(4).map((salt) => unit.submit(promptOf(380, salt), { n: 2, temperature: 1, maxTokens: 30 }));
      const expected = await tokensOf(submitAll());
      const plan = unit.plan("tp", strategy);
      await unit.prepare(plan);
      const requests = submitAll();
      await Promise.all(requests.map((request) => request.reaches(1)));
      const [{ tokensRecomputed }] = await unit.commit(plan);
      expect(unit.members[0].engine.signals().prefillTokens).toBeGreaterThan(0);
      expect(tokensRecomputed).toBeGreaterThan(0);
      expect(tokensRecomputed).toBeLessThan(4 * (380 + 2 * 30));
      await unit.switchTo("ep", strategy);
      expect(await tokensOf(requests)).toEqual(expected);
    },
  );
});
