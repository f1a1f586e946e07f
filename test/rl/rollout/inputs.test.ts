import { appendFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { unfinishedPathOf } from "../../../src/protocol/rollout.js";
import { promptSeed } from "../../../src/rl/rollout/dataset.js";
import { readPrompts } from "../../../src/rl/rollout/prompts.js";
import { EtaEstimator } from "../../../src/rl/rollout/runner.js";
import { textOf } from "../../gateway/byte-model.js";
import { collect, holds, openGateway, openService } from "../../gateway/harness.js";
import { fakeTokens } from "../../support/fake-agent.js";
import { scratchFolder } from "../../support/fixtures.js";
import { createJob } from "./harness.js";

function read(name: string, content: string | Buffer, more: object = {}) {
  const path = join(scratchFolder(), name);
  writeFileSync(path, content);
  return collect(readPrompts({ path, field: "prompt", ...more }));
}

describe("a CSV file", () => {
  const table = 'prompt,answer\n"a, ""b""\n \nc",1\nd,2\n';

  it.each([
    ["plain", table],
    ["from Excel", Buffer.from(`\uFEFF${table.replaceAll("\n", "\r\n")}`, "utf16le")],
    ["with a title, semicolons and empty rows", 'Sums;\n\n prompt ;answer\n"a, ""b""\n \nc";1\n;\nd;2'],
    ["with a space after each comma", 'answer, prompt\n1, "a, ""b""\n \nc"\n2, d\n'],
    ["from pandas", ',prompt,answer\n0,"a, ""b""\n \nc",1\n1,d,2\n'],
  ])("%s gives its cells as they are", async (_, content) => {
    expect((await read("p.csv", content)).map(({ input, columns }) => [input, columns])).toEqual([
      [{ prompt: 'a, "b"\n \nc' }, { answer: "1" }],
      [{ prompt: "d" }, { answer: "2" }],
    ]);
  });

  it("may group the digits of a budget", async () => {
    const rows = await read("p.csv", "prompt;budget\na;1,200\nb;1.200\nc;1200,0\n", { maxTokensField: "budget" });
    expect(rows.map(({ maxTokens }) => maxTokens)).toEqual([1200, 1200, 1200]);
  });

  it("holds token ids or messages only when told so", async () => {
    const content = 'prompt\n"[1, 2]"\n';
    expect((await read("p.csv", content))[0].input).toEqual({ prompt: "[1, 2]" });
    expect((await read("p.csv", content, { fieldIsJson: true }))[0].input).toEqual({ prompt: [1, 2] });
  });

  it.each([
    ["question\na\n", 'has no column "prompt"'],
    ['prompt\n"a\nb"\nc, d\n', "line 4 does not match the header (cells: 2, columns: 1)"],
    ['prompt\nsay "a"\n', "line 2 has a stray quote"],
    ["prompt,a\nb,1\nc", "line 3 does not match the header"],
    ["prompt,a,a\n", 'names the column "a" twice'],
    ["prompt,a\n,1\n", 'line 2: "prompt" is empty'],
    [Buffer.from("prompt\né\n", "latin1"), "line 2 is not valid UTF-8"],
  ])("%j is refused", (content, message) => expect(read("p.csv", content)).rejects.toThrow(message));
});

it("carries other fields to the output, with every digit of a long id", async () => {
  const { url } = await openService();
  const job = createJob(url, '{"prompt": "a", "id": 9007199254740993, "answer": {"x": 0.12345678901234566}}\n');
  await job.create().run();
  expect(job.samples()[0].columns).toEqual({ id: "9007199254740993", answer: { x: 0.12345678901234566 } });
});

describe("a job that stops after a fraction", () => {
  /** Two prompts run at a time. The short one ends the job, while the second is half done and the third has not begun. */
  async function stopped() {
    const { url, addAgent } = await openGateway();
    const agent = await addAgent();
    const rows = [{ prompt: "short", budget: 4 }, { prompt: "long", answer: 1 }, { prompt: "late" }];
    const job = createJob(url, rows, {
      prompts: { path: "", maxTokensField: "budget" },
      stopAfterFraction: 0.3,
      concurrency: 4,
    });
    const rollout = job.create();
    const running = rollout.run();
    await holds(agent, 4);
    agent.step(3);
    await expect.poll(() => rollout.progress.tokens, { timeout: 60_000 }).toBe(12);
    agent.schedules = ({ generation }) => generation.sampling.maxTokens === 4;
    agent.step();
    expect(await running).toMatchObject({ phase: "succeeded", samplesDone: 2, samplesTotal: 6 });
    await holds(agent, 0);
    agent.schedules = () => true;
    return { url, agent, job, kept: unfinishedPathOf(job.outputPath) };
  }

  it("leaves the rest to the next job, which goes on from their tokens", async () => {
    const { url, agent, job, kept } = await stopped();
    agent.weightVersion = "v2";
    const next = createJob(url, [{ prompt: "new" }], {
      carryOver: { path: kept },
      sampling: { maxTokens: 8, seed: 8 },
    });
    const [running, before] = [next.create().run(), agent.tokensMade];
    await holds(agent, 6);
    agent.step(8);
    expect(await running).toMatchObject({ phase: "succeeded", samplesDone: 6 });
    expect(agent.tokensMade - before).toBe(6 * 8 - 2 * 3);
    const token_ids = fakeTokens(promptSeed(7, 1), 1, 8);
    expect(next.samples()[0].token_ids).toEqual(fakeTokens(promptSeed(8, 0), 0, 8));
    expect(next.samples()[3]).toMatchObject({
      ...{
        prompt_index: 1,
        sample_index: 1,
        token_ids,
        text: textOf(token_ids),
        logprobs: token_ids.map((id) => -id / 100),
      },
      ...{ columns: { answer: 1 }, origin: { job: job.samples()[0].job, prompt_index: 1 } },
      weight_versions: [
        { offset: 0, version: "v1" },
        { offset: 3, version: "v2" },
      ],
    });
  });

  it("has each sample in just one of its files, wherever a crash comes", async () => {
    const { job, kept } = await stopped();
    const [output, unfinished] = [job.text(), readFileSync(kept, "utf8")];
    appendFileSync(job.outputPath, '{"format":1,"jo');
    expect((await job.create().run()).phase).toBe("succeeded");
    expect([job.text(), readFileSync(kept, "utf8")]).toEqual([output, unfinished]);
    rmSync(kept);
    await job.create().run();
    const lines = readFileSync(kept, "utf8")
      .trim()
      .split("\n")
      .slice(1)
      .map((line) => JSON.parse(line));
    expect(lines.map(({ origin, samples }) => [origin.prompt_index, samples.length])).toEqual([
      [1, 2],
      [2, 2],
    ]);
    expect((await job.create({ stopAfterFraction: undefined }).run()).failure?.message).toContain(
      "is from a job with another",
    );
    expect(job.text()).toBe(output);
  });
});

it("estimates the time left by the budget until samples end, then by their lengths", () => {
  const eta = new EtaEstimator();
  const at = (second: number, samplesDone: number) =>
    eta.secondsLeft(second * 1000, {
      tokens: 100 * second,
      samplesDone,
      samplesLeft: 10 - samplesDone,
      budgetTokens: 5000,
    });
  expect([at(0, 0), at(2, 0), at(4, 5)]).toEqual([undefined, 50, 4]);
});
