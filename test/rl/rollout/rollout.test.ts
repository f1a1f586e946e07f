import { appendFileSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { describe, expect, it } from "vitest";
import { promptSeed } from "../../../src/rl/rollout/dataset.js";
import { range } from "../../../src/support/collections.js";
import { bytesOf, contextLength, textOf } from "../../gateway/byte-model.js";
import { holds, openGateway, openService } from "../../gateway/harness.js";
import { eventually } from "../../support/eventually.js";
import { fakeTokens } from "../../support/fake-agent.js";
import { freePort } from "../../support/servers.js";
import { createJob, jsonLines } from "./harness.js";

const rows = (count: number) => range(count).map((index) => ({ prompt: `p${index}` }));
const budgets = { prompts: { path: "", maxTokensField: "budget" } };

it("writes a line for each sample of text, chat and token-id prompts", async () => {
  const { url } = await openService();
  const job = createJob(url, [{ prompt: "hi" }, { prompt: [{ role: "user", content: "hi" }] }, { prompt: [97, 98] }]);
  expect(await job.create().run()).toMatchObject({ phase: "succeeded", prompts: 3, samplesDone: 6, tokens: 48 });
  const expected = ["hi", "[user]hi[reply]", "ab"].flatMap((prompt, prompt_index) =>
    range(2).map((sample_index) => {
      const token_ids = fakeTokens(promptSeed(7, prompt_index), sample_index, 8);
      return {
        ...{ format: 1, job: expect.any(String), prompt_index, sample_index, prompt_token_ids: bytesOf(prompt) },
        ...{ token_ids, logprobs: token_ids.map((id) => -id / 100), text: textOf(token_ids) },
        ...{ finish_reason: "length", weight_version: "v1" },
      };
    }),
  );
  expect(job.samples()).toEqual(expected);
});

it("keeps the seeds and the job digest that existing files were made with", async () => {
  const { url } = await openService();
  const job = createJob(url, rows(1));
  await job.create().run();
  expect([promptSeed(7, 0), job.samples()[0].job]).toMatchInlineSnapshot(`
    [
      270477206992179,
      "6b3bf3bb1e185c2f",
    ]
  `);
});

it("gives the engine the whole batch, shows live progress, and writes each sample as it finishes", async () => {
  const { url, addAgent } = await openGateway();
  const agent = await addAgent();
  const job = createJob(url, [...rows(15), { prompt: "tail", budget: 256 }], budgets);
  const rollout = job.create();
  const running = rollout.run();
  await holds(agent, 32);
  agent.step(10);
  await eventually(() => expect(rollout.progress).toMatchObject({ samplesTotal: 32, samplesDone: 30, tokens: 260 }));
  expect(job.samples()).toHaveLength(30);
  agent.weightVersion = "v2";
  agent.step(246);
  expect(await running).toMatchObject({ phase: "succeeded", tokens: 752 });
  expect(job.samples().at(-1)).toMatchObject({
    weight_version: "v2",
    weight_versions: [
      { offset: 0, version: "v1" },
      { offset: 10, version: "v2" },
    ],
  });
});

it("gives the same samples at any concurrency, and never exceeds it", async () => {
  const { url, agent } = await openService();
  const [wide, narrow] = [8192, 2].map((concurrency) => createJob(url, rows(3), { samplesPerPrompt: 5, concurrency }));
  await wide.create().run();
  let most = 0;
  agent.schedules = () => {
    most = Math.max(most, agent.sequences.length);
    return true;
  };
  await narrow.create().run();
  expect(narrow.samples()).toEqual(wide.samples());
  expect(most).toBe(2);
});

it("passes sampling on, and cuts a budget to what the context leaves", async () => {
  const { url, agent } = await openService();
  const sampling = { maxTokens: 8, temperature: 0, topP: 0.5, topK: 3, minP: 0.1, ignoreEos: true };
  await createJob(url, [{ prompt: Array(contextLength - 3).fill(1) }], { sampling })
    .create()
    .run();
  expect(agent.received[0].sampling).toMatchObject({
    maxTokens: 3,
    temperature: 0,
    topP: 0.5,
    topK: 3,
    stopTokenIds: [],
  });
});

describe("prompt files", () => {
  const clean = jsonLines([{ prompt: "é" }, { prompt: "b", budget: 3 }]);

  it.each([
    ["a byte-order mark, CRLF and blank lines", `\uFEFF${clean.replaceAll("\n", "\r\n\r\n")}`],
    ["UTF-16", Buffer.from(`\uFEFF${clean}`, "utf16le")],
    ["a quoted number and no last newline", clean.replace("3", '"3"').trimEnd()],
  ])("with %s give the clean file's samples", async (_, variant) => {
    const { url } = await openService();
    const jobs = [clean, variant].map((prompts) => createJob(url, prompts, budgets));
    for (const job of jobs) await job.create().run();
    expect(jobs[1].samples()).toEqual(jobs[0].samples());
    expect(jobs[1].samples().map(({ token_ids }) => token_ids.length)).toEqual([8, 8, 3, 3]);
  });

  it.each([
    ["{oops", /line 4 is not valid JSON/],
    ['"text"', /line 4 is not an object/],
    ['{"question": "x"}', /line 4 has no field "prompt"; it has "question"/],
    ['{"prompt": ""}', /line 4: "prompt" is empty/],
    ['{"prompt": 5}', /line 4: "prompt" must be text/],
    ['{"prompt": "x", "budget": 0}', /line 4: "budget" must be a whole number above 0, and is 0/],
    ['{"prompt": [999]}', /line 4: .*999 is not a token id/],
    ['{"prompt": [{"role": "alien"}]}', /line 4: .*no such role/],
    [JSON.stringify({ prompt: Array(contextLength).fill(1) }), /line 4: the prompt has 16384 tokens/],
  ])("bad row %# is reported with its line before any work", async (row, message) => {
    const { url, agent } = await openService();
    const { failure } = await createJob(url, `${clean}\n${row}\n`, budgets).create().run();
    expect(failure).toEqual({ permanent: true, message: expect.stringMatching(message) });
    expect(agent.received).toEqual([]);
  });

  it.each([
    ["\n", /has no prompts/],
    [JSON.stringify(rows(1), null, 1), /line 1 starts a JSON document, not JSON Lines/],
    [jsonLines(rows(2)), /no row of .* has the field "budget"/],
  ])("%j is refused", async (prompts, message) => {
    const { url } = await openGateway();
    expect((await createJob(url, prompts, budgets).create().run()).failure?.message).toMatch(message);
  });
});

describe("applying a job again", () => {
  it("finishes a file that was cut anywhere, making only what is missing", async () => {
    const { url, agent } = await openService();
    const job = createJob(url, rows(2));
    await job.create().run();
    const [whole, samples] = [job.text(), job.samples()];
    const lineEnd = whole.indexOf("\n") + 1;
    const cuts = [0, 5, lineEnd - 1, lineEnd, lineEnd + 40, whole.length - 1, whole.length];
    for (const left of [...cuts.map((cut) => whole.slice(0, cut)), `${whole.slice(0, lineEnd)}\0\0\0`]) {
      writeFileSync(job.outputPath, left);
      agent.tokensMade = 0;
      expect(await job.create({ jobUid: "job-2" }).run()).toMatchObject({
        phase: "succeeded",
        samplesDone: 4,
        tokens: 32,
      });
      expect(job.samples()).toEqual(samples);
      expect(agent.tokensMade).toBe(8 * (5 - left.split("\n").length));
    }
  });

  it("refuses the file of a job with other sampling or prompts, torn line and all", async () => {
    const { url } = await openService();
    const job = createJob(url, rows(2));
    await job.create().run();
    appendFileSync(job.outputPath, '{"form');
    const before = job.text();
    const refusal = { permanent: true, message: expect.stringMatching(/line 1 is from a job with another/) };
    expect((await job.create({ sampling: { maxTokens: 8, seed: 8 } }).run()).failure).toEqual(refusal);
    writeFileSync(job.promptsPath, jsonLines(rows(2).reverse()));
    expect((await job.create().run()).failure).toEqual(refusal);
    expect(job.text()).toBe(before);
  });

  it.each(["my notes", "my notes\n", '{"prompt": "x"}\n', "\0\0binary"])(
    "leaves a file of %j alone",
    async (content) => {
      const { url } = await openService();
      const job = createJob(url, rows(1));
      mkdirSync(dirname(job.outputPath));
      writeFileSync(job.outputPath, content);
      expect((await job.create().run()).failure?.permanent).toBe(true);
      expect(job.text()).toBe(content);
    },
  );

  it("stops the second of two runners that write to one file at once", async () => {
    const { url, addAgent } = await openGateway();
    const agent = await addAgent();
    const job = createJob(url, rows(1));
    const runs = [1, 2].map((seed) => job.create({ jobUid: `job-${seed}`, sampling: { maxTokens: 4, seed } }).run());
    await holds(agent, 4);
    agent.step(4);
    const failures = (await Promise.all(runs)).flatMap(({ failure }) => failure ?? []);
    expect(failures).toEqual([{ permanent: false, message: expect.stringMatching(/another process is writing/) }]);
    expect(job.samples().map((sample) => sample.job)).toEqual(Array(2).fill(job.samples()[0].job));
  });
});

describe("the gateway", () => {
  it("may answer 429", async () => {
    const { url, addAgent, metric } = await openGateway({ config: { limits: { queuedSequences: 2 } } });
    const running = createJob(url, rows(3)).create().run();
    await eventually(async () =>
      expect(await metric('requests_total{route="/v1/completions",status="429"}')).toBeGreaterThan(0),
    );
    await addAgent({ stepMs: 1 });
    expect(await running).toMatchObject({ phase: "succeeded", samplesDone: 6 });
  });

  it("may abort requests, or restart with no journal", async () => {
    const first = await openGateway();
    const agent = await first.addAgent();
    const job = createJob(first.url, rows(1));
    const running = job.create().run();
    await holds(agent, 2);
    agent.step(3);
    await first.post("/abort_requests", {});
    await eventually(() => expect(agent.received).toHaveLength(2));
    agent.step(3);
    await first.close();
    await openService({ config: { port: first.port } });
    expect(await running).toMatchObject({ phase: "succeeded", tokens: 16 });
    expect(job.samples().map(({ token_ids }) => token_ids)).toEqual(
      [0, 1].map((index) => fakeTokens(promptSeed(7, 0), index, 8)),
    );
  });

  it("may not stay away for ever", async () => {
    const { failure } = await createJob(`http://127.0.0.1:${await freePort()}`, rows(1), { patienceMs: 50 })
      .create()
      .run();
    expect(failure).toEqual({
      permanent: false,
      message: expect.stringMatching(/gave nothing for 0.05 s.*ECONNREFUSED/),
    });
  });

  it("may want a key", async () => {
    const { url } = await openService({ keys: { api: ["secret"], control: [] } });
    const job = createJob(url, rows(1));
    expect((await job.create().run()).failure?.message).toMatch(/refused the job: send a valid key/);
    expect((await job.create({}, "secret").run()).phase).toBe("succeeded");
  });
});
