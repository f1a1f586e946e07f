import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { loadTextModel } from "../../../src/model/tokenizer/text-model.js";
import { collatzPath, makeDemoModel } from "../../../src/rl/train/demo-model.js";
import { average } from "../../../src/rl/train/job/rollout-collector.js";
import { range, sumOf } from "../../../src/support/collections.js";
import { scratchFolder } from "../../support/fixtures.js";
import { stage, startTrainers } from "./support.js";

const model = "examples/collatz/model";
const problems = readFileSync("examples/collatz/problems.jsonl", "utf8")
  .trim()
  .split("\n")
  .map((line) => JSON.parse(line));

it("the example's problems have the right answers", () => {
  const starts = range(98).map((index) => index + 2);
  expect(problems).toEqual(starts.map((n) => ({ question: `Collatz ${n}:`, answer: collatzPath(n).join(", ") })));
});

it("the demo model is always right at its own top_p, and about half of the time without it", async () => {
  const { tokenizer, stopTokenIds, samplingDefaults } = await loadTextModel(model);
  const microBatches = problems.map(({ question, answer }) => {
    const tokenIds = [...tokenizer.encode(` ${answer}`), stopTokenIds[0]];
    return [{ promptTokenIds: tokenizer.encode(question), tokenIds, advantage: 1 }];
  });
  const trainers = await startTrainers(model, { stages: [stage(2)] });
  const { logprobs } = await trainers.update({ microBatches, learningRate: 0 });
  // A token that is likelier than top_p is alone in the nucleus.
  expect(Math.exp(Math.min(...logprobs.flatMap((part) => [...part])))).toBeGreaterThan(samplingDefaults.topP ?? 1);
  expect(average(logprobs.map((part) => Math.exp(sumOf(part, Number))))).toBeCloseTo(0.53, 1);
});

it("the recipe learns, and writes the example's files", async () => {
  const [folder, losses] = [join(scratchFolder(), "model"), [] as number[]];
  const recipe = { updates: 6, report: ({ loss }) => losses.push(loss), signal: new AbortController().signal };
  await makeDemoModel(folder, recipe);
  expect(losses[5]).toBeLessThan(losses[0]);
  expect(readdirSync(folder)).toEqual(readdirSync(model));
  for (const name of readdirSync(model).filter((one) => one !== "model.safetensors")) {
    expect(readFileSync(join(folder, name), "utf8"), name).toBe(readFileSync(join(model, name), "utf8"));
  }
  await expect(makeDemoModel(folder, recipe)).rejects.toThrow("is not empty");
});
