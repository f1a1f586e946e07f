import { writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, it } from "vitest";
import { localize } from "../../src/cli/manifest/localize.js";
import { readManifests } from "../../src/cli/manifest/manifest.js";
import { InputError } from "../../src/support/errors.js";
import { resource, run, writeManifest } from "./support.js";

const text = `apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata: {name: local}
spec:
  accelerator: cpu
  devicesPerNode: 2
  maxNodes: 2
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata: {name: demo}
spec:
  pool: local
  engine: builtin
  model: {path: .}
  nodesPerUnit: 2
  units: {min: 1, max: 1}
  layout: auto
  tiers:
    - {name: interactive, timeToFirstToken: 500ms, timePerToken: 25ms}
    - {name: batch}
---
apiVersion: moeshift.dev/v1alpha1
kind: LayoutSwitch
metadata: {name: demo-to-tp}
spec: {service: demo, unit: 0, to: tp}
---
apiVersion: moeshift.dev/v1alpha1
kind: RolloutJob
metadata: {name: step-1}
spec:
  service: demo
  prompts: {path: ./prompts.jsonl, field: question}
  samplesPerPrompt: 8
  sampling: {maxTokens: 1024, temperature: 1, seed: 7}
  output: {path: ./out/step-1.jsonl}
`;

const drafts = async (content: string | Buffer) =>
  (await readManifests([writeManifest(content)])).map(({ draft }) => draft);

async function load(content: string) {
  const file = writeManifest(content);
  writeFileSync(join(dirname(file), "prompts.jsonl"), "");
  return { folder: dirname(file), drafts: localize(await readManifests([file])) };
}

describe("a manifest", () => {
  it("has its relative paths taken from its own folder", async () => {
    const { folder, drafts } = await load(text);
    expect(drafts.map(({ kind }) => kind)).toEqual(["GPUPool", "MoEService", "LayoutSwitch", "RolloutJob"]);
    expect(drafts[3]).toMatchObject({
      spec: { prompts: { path: join(folder, "prompts.jsonl") }, output: { path: join(folder, "out/step-1.jsonl") } },
    });
  });

  it.each([
    ["a byte-order mark and CRLF", `\uFEFF${text.replaceAll("\n", "\r\n")}`],
    ["UTF-16", Buffer.from(`\uFEFF${text}`, "utf16le")],
    ["empty documents", `---\n# nothing\n---\n${text}---\n`],
  ])("reads the same with %s", async (_, content) => {
    expect(await drafts(content)).toEqual(await drafts(text));
  });

  it("may be a JSON List, and hold a Secret", async () => {
    const secret = { apiVersion: "v1", kind: "Secret", metadata: { name: "keys" }, stringData: { all: "k" } };
    const items = [resource("GPUPool", "p", { accelerator: "cpu", devicesPerNode: 1 }), secret];
    expect(await drafts(JSON.stringify({ kind: "List", items }))).toMatchObject([
      { kind: "GPUPool" },
      { data: { all: "aw==" } },
    ]);
  });

  it.each([
    [
      "nodesPerUnit: 2",
      "nodesPerUnti: 2",
      /line 16: spec.nodesPerUnti: unknown field; the fields here are .*nodesPerUnit/,
    ],
    ["25ms", "25", /line 20: spec.tiers\[0\].timePerToken: must be a duration such as 500ms/],
    ["  accelerator: cpu\n", "", /line 4: spec.accelerator: is required/],
    ["kind: MoEService", "kind: MoeService", /line 10: kind: must be one of GPUPool, MoEService, .*not MoeService/],
    ["v1alpha1", "v1", /line 1: apiVersion: must be moeshift.dev\/v1alpha1/],
    ["  layout: auto", "\tlayout: auto", /line 18: not valid YAML/],
    ["  layout: auto", "  pool: other", /line 18: not valid YAML: Map keys must be unique/],
    ["pool: local", "pool: lokal", /line 13: spec.pool: there is no GPUPool named lokal; the manifest has local/],
    ["  service: demo", "  service: other", /line 32: spec.service: there is no MoEService named other/],
    ["{path: .}", "{path: nowhere}", /line 15: spec.model.path: \S+nowhere does not exist/],
    ["{path: .}", "{claimName: models}", /line 15: spec.model.claimName: local mode has no volumes/],
    ["layout: auto", "gateway: {apiKeysSecret: {name: k, key: a}}", /line 18: .*there is no Secret named k/],
  ])("with %j as %j is refused by file, line and field", async (right, wrong, message) => {
    const error = await load(text.replace(right, wrong)).catch((error) => error);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(new RegExp(`manifest.yaml ${message.source}`));
  });

  const laughs = [
    "a0: &a0 [x, x]",
    ...[1, 2, 3, 4, 5, 6, 7, 8].map((n) => `a${n}: &a${n} [${`*a${n - 1}, `.repeat(9)}]`),
  ];
  it.each([
    ["is empty", "# nothing\n", "holds no resources"],
    ["is fenced", `\`\`\`yaml\n${text}`, "line 1: not valid YAML: remove the Markdown fence"],
    ["has a no-break space", text.replace(": ", ":\u00a0"), "line 1: not valid YAML: the line has a no-break space"],
    ["is prose", "hello", "line 1: expected a resource"],
    ["names an object twice", `${text}---\n${text}`, "there is already a GPUPool named local"],
    ["is too large", "#".repeat(2 ** 20 + 1), "larger than the limit"],
    ["nests brackets without end", "[".repeat(100_000), "nested more than 64 levels"],
    ["nests blocks without end", `${"- ".repeat(20_000)}x`, "nested more than 64 levels"],
    ["contains itself", "a: &a [*a]", "nested more than 64 levels"],
    ["multiplies aliases", laughs.join("\n"), "Excessive alias count"],
  ])("that %s is refused", async (_, content, message) => {
    const error = await drafts(content).catch((error) => error);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toContain(message);
  });
});

it("moeshift validate lists every fault of every file, each with its line", async () => {
  const [good, broken] = [writeManifest(text), writeManifest("kind: [")];
  expect(await run(["validate", "-f", good])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("MoEService demo is valid"),
  });
  const faulty = writeManifest(
    text.replace("maxNodes", "maxNode").replace("nodesPerUnit: 2", "nodesPerUnit: 0").replace("auto", "pp"),
  );
  const { code, stdout, stderr } = await run(["validate", "-f", broken, "-f", faulty]);
  expect({ code, stdout }).toEqual({ code: 1, stdout: "" });
  expect(stderr.trim().split("\n")).toEqual([
    expect.stringContaining(`error: ${broken} line 1: not valid YAML`),
    expect.stringContaining(`error: ${faulty} line 7: spec.maxNode: unknown field`),
    expect.stringContaining(`error: ${faulty} line 16: spec.nodesPerUnit: must be at least 1`),
    expect.stringContaining(`error: ${faulty} line 18: spec.layout: must be one of`),
  ]);
});
