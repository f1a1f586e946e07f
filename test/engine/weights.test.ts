import { truncateSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { startBroker } from "../../src/distributed/bus/broker.js";
import { type Box, evenPart } from "../../src/distributed/reshard/placement.js";
import { offerWeights } from "../../src/engine/weights/transfer.js";
import { bytesPerElement, loadKernels, sliceColumns, sliceRows, viewMatrix } from "../../src/kernels/index.js";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { range } from "../../src/support/collections.js";
import { silentLogger } from "../../src/support/log.js";
import { loadTraining, stage as pipelineStage, startTrainers } from "../rl/train/support.js";
import { copyFixture, fixtureFolder } from "../support/fixtures.js";
import { never, service, startUnit, type TestUnit } from "../support/unit.js";
import { nextModel } from "./next-model.js";

const fixture = "qwen3-moe";
const modelPath = fixtureFolder(fixture);
/** Long enough to leave whole pages in a prefix cache. */
const prompt = range(40).map((index) => 10 + index);
let broker: Awaited<ReturnType<typeof startBroker>>;
let attempts = 0;

beforeAll(async () => {
  broker = await startBroker();
});
afterAll(() => broker.close());

const start = (more: object = {}) =>
  startUnit({ nats: broker.access, modelPath, nodes: 2, devices: 2, layout: "ep", ...more });
const digests = (unit: TestUnit) => Promise.all(unit.members.map(({ engine }) => engine.shardDigests()));
const answer = async (unit: TestUnit) => (await unit.submit(prompt, { maxTokens: 6, on: unit.members[0] }).done)[0];
const apply = (unit: TestUnit) => Promise.all(unit.members.map(({ engine }) => engine.updater.apply(never)));

function stage(unit: TestUnit, source: { path?: string; offer?: string }) {
  const attempt = { epoch: unit.arrangement.epoch, attempt: ++attempts };
  return Promise.all(
    unit.members.map(({ engine }) => engine.updater.stage({ serial: 1, version: "1", ...source }, attempt, never)),
  );
}

/** Three ranks that cut every tensor by columns, which no serving layout does. Each can give only its own. */
async function offer(name: string, folder: string) {
  const checkpoint = await Checkpoint.open(folder);
  onTestFinished(() => checkpoint.close());
  const shardsOf = (rows: number, columns: number) =>
    range(3).map((rank) => ({ rank, box: { rows: [0, rows] as const, cols: evenPart(columns, 3, rank) } }));
  const placement = new Map(checkpoint.tensors.map(({ name, rows, columns }) => [name, shardsOf(rows, columns)]));
  for (const rank of range(3)) {
    const views = (tensor: string, box: Box) => {
      const { dtype, rows, columns } = checkpoint.tensor(tensor);
      const [start, end] = evenPart(columns, 3, rank);
      const own = viewMatrix(
        dtype,
        new ArrayBuffer(rows * (end - start) * bytesPerElement(dtype)),
        0,
        rows,
        end - start,
      );
      checkpoint.read(tensor, own.data, { columns: { start, end } });
      return [sliceColumns(sliceRows(own, box.rows[0], box.rows[1]), box.cols[0] - start, box.cols[1] - start)];
    };
    const context = { service, nats: broker.access, host: "127.0.0.1", kernels: loadKernels(), log: silentLogger };
    const { close } = await offerWeights({ ...context, name, rank, placement, store: { views } });
    onTestFinished(close);
  }
}

it("serves the old weights while new ones are staged, and then equals a cold start in every layout", async () => {
  const path = nextModel(fixture);
  await offer("step-1", path);
  const [unit, cold] = await Promise.all([start(), start({ modelPath: path })]);
  for (const layout of unit.members[0].engine.capabilities().layouts) {
    if (layout !== "ep") await Promise.all([unit.switchTo(layout), cold.switchTo(layout)]);
    const [old, oldDigests, wanted] = [await answer(unit), await digests(unit), await answer(cold)];
    expect(wanted.logprobs).not.toEqual(old.logprobs);
    await stage(unit, { offer: "step-1" });
    expect((await answer(unit)).tokenIds).toEqual(old.tokenIds);
    await apply(unit);
    expect(await digests(unit)).toEqual(await digests(cold));
    expect(await answer(unit)).toEqual(wanted);
    await stage(unit, { path: modelPath });
    await apply(unit);
    expect(await digests(unit)).toEqual(oldDigests);
  }
  expect(unit.failures).toEqual([]);
});

it("takes trained biases from a trainer's ranks, and then gives the trainer's logprobs", async () => {
  const biased = fixtureFolder("llama-biased-uneven");
  const trainers = await startTrainers(biased, { stages: [pipelineStage(1, 1, 2), pipelineStage(1)] });
  await trainers.update({ microBatches: [loadTraining(biased).samples], learningRate: 0.01 });
  await Promise.all(
    trainers.ranks.map(async ({ stateDict, parallel }, rank) => {
      const shards = {
        placement: await stateDict.placement("weights", parallel.world),
        store: stateDict.store("weights"),
      };
      const context = { service, nats: broker.access, host: "127.0.0.1", kernels: loadKernels(), log: silentLogger };
      const { close } = await offerWeights({ ...context, ...shards, name: "biased", rank });
      onTestFinished(close);
    }),
  );
  const unit = await start({ modelPath: biased, nodes: 1, layout: "tp" });
  const [old] = (await digests(unit)).flat();
  await stage(unit, { offer: "biased" });
  await apply(unit);
  const [updated] = (await digests(unit)).flat();
  expect(Object.keys(old).filter((name) => name.endsWith(".bias") && updated[name] !== old[name])).toHaveLength(14);
  const { tokenIds, logprobs } = await answer(unit);
  const microBatches = [[{ promptTokenIds: prompt, tokenIds, advantage: 1 }]];
  const [wanted] = (await trainers.update({ microBatches, learningRate: 0 })).logprobs;
  expect(Math.max(...logprobs.map((logprob, index) => Math.abs(logprob - wanted[index])))).toBeLessThan(1e-4);
});

it("goes on serving after every kind of bad update, and updates with no room for a second copy", async () => {
  const unit = await start({ nodes: 1, devices: 1, settings: { memoryBytesPerDevice: 700_000 } });
  const old = await answer(unit);
  const cut = copyFixture(fixture);
  truncateSync(join(cut, "model.safetensors"), 100_000);
  const other = fixtureFolder("qwen3-moe-3kv");
  await offer("other", other);
  await expect(stage(unit, { path: cut })).rejects.toThrow("model.safetensors");
  await expect(stage(unit, { path: other })).rejects.toThrow(/holds another model: \w+ is/);
  await expect(stage(unit, { offer: "other" })).rejects.toThrow(/the trainer's model\.\S+ is bf16 \[/);
  await unit.members[0].engine.updater.discard();
  expect((await answer(unit)).tokenIds).toEqual(old.tokenIds);
  await stage(unit, { offer: "other", path: nextModel(fixture) });
  await apply(unit);
  expect((await answer(unit)).logprobs[0]).not.toBeCloseTo(old.logprobs[0], 3);
});

it("reports logprobs by the same convention in ep and tp", async () => {
  const unit = await start({ nodes: 1 });
  const first = async (sampling: object) =>
    (await unit.submit(prompt, { maxTokens: 1, topLogprobs: 3, ...sampling }).done)[0].topLogprobs[0];
  for (const layout of ["ep", "tp"] as const) {
    if (layout === "tp") await unit.switchTo(layout);
    const raw = await first({ temperature: 1 });
    expect(await first({ temperature: 0.5, topK: 2 })).toEqual(raw);
    // The three likeliest tokens get logits of 2, 1 and 0, and all others fall far below.
    const logitBias = raw.map(([id, logprob], place) => [id, 42 - place - logprob]);
    for (const [sampling, logprob] of [
      [{ temperature: 1 }, -0.408],
      [{ temperature: 0.5 }, -0.143],
      [{ temperature: 0.5, topK: 2 }, -0.127],
    ] as const) {
      expect((await first({ ...sampling, logitBias, logprobsMode: "processed" }))[0][1]).toBeCloseTo(logprob, 3);
    }
  }
});
