import { cpSync, existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { tempFolderPrefix } from "../../../src/rl/train/checkpoint.js";
import { CheckpointStore, checkpointName } from "../../../src/rl/train/job/checkpoint-store.js";
import { copyFixture, fixtureFolder, scratchFolder } from "../../support/fixtures.js";
import { readModel, stage, startTrainers, worstError } from "./support.js";

function storeWith(steps: number[], version = 1) {
  const path = scratchFolder();
  for (const step of steps) {
    mkdirSync(join(path, checkpointName(step)));
    const progress = { version, updates: step, job: { name: "job", step, history: [] } };
    writeFileSync(join(path, checkpointName(step), "moeshift-training.json"), JSON.stringify(progress));
  }
  return new CheckpointStore(path);
}

describe("checkpoints", () => {
  it("are model folders with the weights in their stored width, and the tokenizer", async () => {
    const saved = await (await startTrainers(fixtureFolder("mixtral"), { stages: [stage(2, 1, 2)] })).save();
    expect(worstError(await readModel(saved), await readModel(fixtureFolder("mixtral")))).toBe(0);
    expect(readdirSync(saved)).toEqual(expect.arrayContaining(["config.json", "tokenizer.json", "model.safetensors"]));
    expect(existsSync(join(saved, "model.safetensors.index.json"))).toBe(false);
  });

  it("leave nothing behind when they cannot be finished", async () => {
    const { ranks } = await startTrainers(fixtureFolder("llama"), { stages: [stage(2)] });
    const [like, folder] = [copyFixture("llama"), scratchFolder()];
    mkdirSync(join(like, "unreadable.json"));
    await expect(ranks[0].save(join(folder, "step"), like)).rejects.toThrow("EISDIR");
    expect(readdirSync(folder)).toEqual([]);
  });

  it("are resumed from the newest, while what a kill left half written is cleared", async () => {
    const store = storeWith([9, 10]);
    cpSync(join(store.path, checkpointName(10)), join(store.path, `${tempFolderPrefix}x`), { recursive: true });
    writeFileSync(join(store.path, "notes.txt"), "");
    expect(await store.open("job")).toMatchObject({ step: 10 });
    await store.prune(1);
    expect(readdirSync(store.path)).toEqual(["notes.txt", checkpointName(10)]);
  });

  it("of another job, or of a later version, are refused", async () => {
    await expect(storeWith([1]).open("other")).rejects.toThrow("holds the checkpoints of job");
    await expect(storeWith([1], 2).open("job")).rejects.toThrow("has version 2, and this moeshift reads 1");
  });
});
