import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { parseAllDocuments } from "yaml";
import { readManifests } from "../../src/cli/manifest/manifest.js";
import { parsePythonJson } from "../../src/model/loader/folder.js";
import { shapeOf } from "../../src/planner/shape/read.js";
import { readTrace } from "../../src/policy/simulator/trace.js";
import { readCarryOver } from "../../src/rl/rollout/carry-over.js";
import { OutputFile } from "../../src/rl/rollout/output.js";
import { readPrompts } from "../../src/rl/rollout/prompts.js";
import { parsePiperProfile } from "../../src/rl/train/planning/piper/profile.js";
import { collect } from "../gateway/harness.js";
import { jsonLines } from "../rl/rollout/harness.js";
import { fixtureFolder } from "../support/fixtures.js";
import { damagedText, damagedValue, rewriter, seeded, unlessRefused } from "./damage.js";

const holds = <T>(values: fc.Arbitrary<T>, check: (value: T) => unknown) =>
  fc.assert(
    fc.asyncProperty(values, async (value) => void (await check(value))),
    seeded,
  );

const numbersIn = (value: unknown): number[] =>
  typeof value === "number"
    ? [value]
    : typeof value === "object" && value
      ? Object.values(value).flatMap(numbersIn)
      : [];

it("a damaged manifest is refused, or gives resources that read back the same", async () => {
  const write = rewriter("manifest.yaml");
  const text = readFileSync("examples/quickstart/rollout.yaml", "utf8");
  const items = parseAllDocuments(text).map((document) => document.toJS());
  const read = async (content: string) => (await readManifests([write(content)])).map(({ draft }) => draft);
  const asList = damagedValue({ kind: "List", items }).map((list) => JSON.stringify(list));
  await holds(fc.oneof(damagedText(text), asList), async (content) => {
    const drafts = await unlessRefused("manifest.yaml", () => read(content));
    if (drafts) expect(await read(JSON.stringify({ kind: "List", items: drafts }))).toEqual(drafts);
  });
});

describe("prompts", () => {
  const cell = fc.string({ unit: fc.constantFrom(...'ab 1,;|"\t\né水🚲\\'), maxLength: 12 });
  const rows = fc.array(fc.record({ prompt: cell.filter((text) => text.trim() !== ""), answer: cell }), {
    minLength: 1,
  });
  const read = (path: string) => collect(readPrompts({ path, field: "prompt" }));
  const readBack = async (path: string) => (await read(path)).map(({ input, columns }) => ({ ...input, ...columns }));

  it("come back from CSV as they were written, with any separator", async () => {
    const write = rewriter("prompts.csv");
    const quoted = (text: string) => `"${text.replaceAll('"', '""')}"`;
    await holds(fc.tuple(rows, fc.constantFrom(...",;\t|")), async ([table, separator]) => {
      const lines = [["prompt", "answer"], ...table.map(({ prompt, answer }) => [prompt, answer].map(quoted))];
      expect(await readBack(write(lines.map((cells) => cells.join(separator)).join("\n")))).toEqual(table);
    });
  });

  it("come back from JSON Lines as they were written, with every digit of an id", async () => {
    const write = rewriter("prompts.jsonl");
    await holds(fc.tuple(rows, fc.bigInt({ min: 2n ** 53n, max: 2n ** 64n })), async ([table, id]) => {
      const lines = table.map((row) => `{"id": ${id}, ${JSON.stringify({ ...row, note: `"${id}` }).slice(1)}`);
      const expected = table.map((row) => ({ ...row, id: String(id), note: `"${id}` }));
      expect(await readBack(write(lines.join("\n")))).toEqual(expected);
    });
  });

  it("may have the NaN that pandas leaves in an empty cell", async () => {
    const path = rewriter("prompts.jsonl")('{"prompt": "NaN", "score": NaN}');
    expect(await readBack(path)).toEqual([{ prompt: "NaN", score: null }]);
  });

  it("that nest without end are refused", async () => {
    const path = rewriter("prompts.jsonl")(`{"prompt": "a", "b": ${"[".repeat(100_000)}${"]".repeat(100_000)}}`);
    await expect(read(path)).rejects.toThrow("line 1 is nested more than 64 levels deep");
  });

  it.each([
    ["prompts.csv", 'prompt,answer\n"a, ""b""\nc",1\nd,2\n'],
    ["prompts.jsonl", jsonLines([{ prompt: "a" }, { prompt: [1, 2] }, { prompt: [{ role: "user", content: "b" }] }])],
  ])("in a damaged %s are refused, or none is empty", async (name, text) => {
    const write = rewriter(name);
    await holds(damagedText(text), async (content) => {
      for (const { input } of (await unlessRefused(name, () => read(write(content)))) ?? []) {
        expect(Object.values(input)[0].length).toBeGreaterThan(0);
      }
    });
  });
});

it("a damaged file of unfinished samples is refused, or each token has its logprob", async () => {
  const write = rewriter("unfinished.jsonl");
  const samples = [{ sample_index: 0, pieces: [{ token_ids: [1, 2], logprobs: [-1, -2], weight_version: "0" }] }];
  const line = { origin: { job: "j", prompt_index: 0 }, input: { prompt: "a" }, max_tokens: 8, seed: 1, samples };
  await holds(damagedValue({ header: { format: 1, unfinished_of: "j" }, line }), async (file) => {
    const path = write(jsonLines([file?.header ?? null, file?.line ?? null]));
    const rows = (await unlessRefused(path, () => collect(readCarryOver(path)))) ?? [];
    for (const piece of rows.flatMap(({ carried }) => carried.samples).flatMap(({ pieces }) => pieces)) {
      expect(piece.logprobs).toHaveLength(piece.token_ids.length);
    }
  });
});

it("a damaged output file is refused untouched, or loses no whole line", async () => {
  const write = rewriter("out.jsonl");
  const text = jsonLines(
    [0, 1].map((index) => ({ format: 1, job: "j", prompt_index: index, sample_index: 0, token_ids: [1] })),
  );
  await holds(damagedText(text), async (content) => {
    const path = write(content);
    const output = await unlessRefused(path, () =>
      OutputFile.open(path, { job: "j", prompts: 2, samplesPerPrompt: 1 }),
    );
    output?.close();
    expect(readFileSync(path, "utf8")).toBe(output ? content.slice(0, content.lastIndexOf("\n") + 1) : content);
  });
});

describe("a trace", () => {
  const header = "TIMESTAMP,ContextTokens,GeneratedTokens";

  it("comes back as it was written, in any time zone", async () => {
    const write = rewriter("trace");
    const request = fc.record({ arrivalMs: fc.nat(4e10), inputTokens: fc.nat(1e6), outputTokens: fc.nat(1e6) });
    const requests = fc.uniqueArray(request, { minLength: 1, selector: ({ arrivalMs }) => arrivalMs });
    await holds(fc.tuple(requests, fc.nat(9)), async ([rows, zone]) => {
      const time = (ms: number) => new Date(1.7e12 + ms + zone * 3_600_000).toISOString().replace("Z", `+0${zone}:00`);
      const lines = rows.map(
        (row) => `${time(row.arrivalMs)},${row.inputTokens},"${row.outputTokens.toLocaleString("en")}"`,
      );
      const start = Math.min(...rows.map(({ arrivalMs }) => arrivalMs));
      const expected = rows
        .map((row) => ({ ...row, arrivalMs: row.arrivalMs - start }))
        .sort((a, b) => a.arrivalMs - b.arrivalMs);
      expect(await readTrace(write([header, ...lines].join("\n")))).toEqual(expected);
    });
  });

  it.each([
    `${header}\n2024-05-31 23:59:58.25,1200,44\n2024-06-01 00:00:01.75,30,7\n`,
    jsonLines([0, 500].map((timestamp) => ({ timestamp, input_length: 1200, output_length: 44 }))),
  ])("that is damaged is refused, or has sound times and lengths (%#)", async (text) => {
    const write = rewriter("trace");
    await holds(damagedText(text), async (content) => {
      const path = write(content);
      const numbers = numbersIn(await unlessRefused(`${path} `, () => readTrace(path)));
      expect(numbers.filter((number) => !(Number.isFinite(number) && number >= 0))).toEqual([]);
    });
  });
});

it("a damaged Piper profile is refused, or each layer can run and each edge has both ends", async () => {
  const option = { timePerSample: 1, parameterSize: 2, memoryUsageA: 3, memoryUsageB: 4, syncTimeFw: { 1: 5 } };
  const nodes = [1, 2, 3].map((id) => ({ id, TMPCs: { 1: [option] } }));
  const edges = [1, 2].map((sourceId) => ({ sourceId, destId: sourceId + 1, communicationCost: 6 }));
  await holds(damagedValue({ maxDevices: 4, nodes, edges }), async (json) => {
    const { layers = [] } = (await unlessRefused("profile", () => parsePiperProfile(json, "profile"))) ?? {};
    for (const [index, { options, successors }] of layers.entries()) {
      expect(options.size).toBeGreaterThan(0);
      for (const [next, bytes] of successors) expect(layers[next].predecessors.get(index)).toBe(bytes);
    }
  });
});

it.each(["qwen3-moe", "deepseek-v3"])(
  "the planner refuses a damaged %s config, or finds a sound shape",
  async (name) => {
    const config = JSON.parse(readFileSync(join(fixtureFolder(name), "config.json"), "utf8"));
    await holds(damagedValue(config), async (json) => {
      const numbers = numbersIn(await unlessRefused("config", () => shapeOf(json, "config")));
      expect(numbers.filter((number) => !(number >= 0))).toEqual([]);
    });
  },
);

it("the planner refuses a config of more than 10,000 layers", () => {
  expect(() => shapeOf({ num_hidden_layers: 10_001 }, "config")).toThrow("may be at most 10000");
});

it("Python's constants are read as null, and the same words in a string are left alone", async () => {
  const words = fc.string({ unit: fc.constantFrom("NaN", "-Infinity", '"', "\\", " ") });
  await holds(fc.tuple(words, fc.constantFrom("NaN", "Infinity", "-Infinity")), ([text, constant]) => {
    expect(parsePythonJson(`[${JSON.stringify(text)}, ${constant}]`, "config")).toEqual([text, null]);
  });
});
