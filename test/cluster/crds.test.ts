import { readdirSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { resourceDefinitions } from "../../src/api/kinds.js";
import { checkSchema, resourceSchema } from "../../src/api/validation.js";
import { resourcePath, restMappingOf } from "../../src/kube/rest-client.js";
import { cluster, kubectl, soon } from "./support/cluster.js";
import { wipe } from "./support/release.js";
import { resource } from "./support/team.js";

beforeAll(wipe);
afterAll(wipe);

it("takes a plain kubectl apply, twice", async () => {
  expect(await kubectl("apply -f crds/")).toContain("moeservices.moeshift.dev created");
  expect(await kubectl("apply -f crds/")).not.toContain("created");
  await kubectl("wait --for=condition=Established -f crds/");
});

it("teaches through kubectl explain", async () => {
  await soon(async () =>
    expect(await kubectl("explain moeservice.spec.units.min")).toContain("`kubectl scale` sets this"),
  );
});

it.each(readdirSync("examples/kubernetes"))("accepts the example %s", async (file) => {
  expect(await kubectl(`apply --dry-run=server -f examples/kubernetes/${file}`)).toContain("created");
});

const pool = (spec = {}) => resource("GPUPool", "pool", { accelerator: "H200", devicesPerNode: 8, ...spec });
const service = (spec = {}, name = "demo") =>
  resource("MoEService", name, { pool: "pool", model: { path: "/m" }, ...spec });
const change = (spec = {}) => resource("LayoutSwitch", "change", { service: "demo", to: "tp", ...spec });
const job = (spec = {}) =>
  resource("RolloutJob", "job", { service: "demo", prompts: { path: "in" }, output: { path: "out" }, ...spec });
const training = (spec = {}) =>
  resource("TrainingJob", "training", {
    service: "demo",
    prompts: { path: "in" },
    reward: { exactMatch: {} },
    steps: 1,
    checkpoints: { path: "out" },
    ...spec,
  });

const accepted = [
  pool(),
  pool({ maxNodes: 0, memoryPerDevice: "80Gi", nodeSelector: { zone: "a" }, tolerations: [{ operator: "Exists" }] }),
  service(),
  service({ layout: null, tiers: null }),
  service({ model: { hub: { repository: "Qwen/Qwen3-30B-A3B" } }, units: { min: 0, max: 2 } }),
  service({ model: { claimName: "models" }, tiers: [{ name: "fast", timePerToken: "1m30s" }, { name: "slow" }] }),
  service({ engine: "vllm", engineArgs: ["--x"], env: [{ name: "A", valueFrom: { fieldRef: { fieldPath: "x" } } }] }),
  service({ podTemplate: { spec: { anything: [{ goes: true }] } } }, "a".repeat(40)),
  service({ model: { claimName: "models", path: "a..b/..c" } }),
  service({ model: { path: "../m" }, engine: "vllm", engineArgs: ["--hf-tokenizer"] }),
  training({ reward: { http: { url: "https://judge:8443/score?by=a@b" } } }),
  change({ nodes: 2, timeout: "1.5s" }),
  job({ sampling: { temperature: 0, topP: 1, seed: -1 } }),
];

const refused = [
  pool({ devicesPerNode: 0 }),
  pool({ devicesPerNode: 1.5 }),
  pool({ devicesPerNode: "8" }),
  pool({ memoryPerDevice: "80GB" }),
  pool({ nodeSelector: { zone: 1 } }),
  service({ pool: undefined }),
  service({ pool: "Pool" }),
  service({}, "a".repeat(41)),
  service({}, "1st"),
  service({ nodesPerUnits: 2 }),
  service({ model: {} }),
  service({ model: { path: "/m", hub: { repository: "a/b" } } }),
  service({ model: { hub: { repository: "--to" } } }),
  service({ units: { min: 3, max: 2 } }),
  service({ layout: "dp" }),
  service({ tiers: [] }),
  service({ tiers: [{ name: "a" }, { name: "a" }] }),
  service({ tiers: [{ name: "a", timePerToken: "25" }] }),
  service({ engineArgs: ["--x"] }),
  service({ engine: "sglang", builtin: {} }),
  service({ env: [{ name: "A", value: "1", valueFrom: {} }] }),
  service({ podTemplate: "text" }),
  service({ model: { claimName: "models", path: "../m" } }),
  service({ engine: "vllm", engineArgs: ["--hf-token", "x"] }),
  job({ prompts: { claimName: "data", path: "a/../../in" } }),
  job({ prompts: { configMap: { name: "data", key: ".." } } }),
  job({ carryOver: { claimName: "data", path: "../in" } }),
  job({ output: { claimName: "data", path: "../out" } }),
  training({ prompts: { claimName: "data", path: "../in" } }),
  training({ checkpoints: { claimName: "data", path: ".." } }),
  training({ reward: { http: { url: "https://me:word@judge/score" } } }),
  change({ to: "auto" }),
  change({ unit: -1 }),
  job({ sampling: { topP: 0 } }),
  job({ samplesPerPrompt: 0 }),
];

const collectionOf = ({ kind }) =>
  resourcePath(restMappingOf(kind), restMappingOf(kind).namespaced ? "default" : undefined);

/** The spec with its defaults, as local mode would store it. */
function locally(manifest) {
  const result = checkSchema(resourceSchema(manifest.kind), manifest);
  return "value" in result ? result.value.spec : "refused";
}

async function onCluster(manifest) {
  try {
    return (await cluster.api.create(`${collectionOf(manifest)}?dryRun=All`, manifest)).spec;
  } catch (error) {
    expect([400, 422]).toContain(error.status);
    return "refused";
  }
}

describe("the API server and local mode", () => {
  it.each(accepted)("both accept a $kind, and give it the same defaults (%#)", async (manifest) => {
    expect(locally(manifest)).not.toBe("refused");
    expect(await onCluster(manifest)).toEqual(locally(manifest));
  });

  it.each(refused)("both refuse a bad $kind (%#)", async (manifest) => {
    expect([locally(manifest), await onCluster(manifest)]).toEqual(["refused", "refused"]);
  });

  it.each([
    [change(), change({ to: "ep" })],
    [job(), job({ samplesPerPrompt: 2 })],
  ])("both refuse a change to what is under way (%#)", async (before, after) => {
    const broken = resourceDefinitions[after.kind].transitions.find(
      (rule) => !rule.holds(locally(after), locally(before)),
    );
    await cluster.apply(before);
    await expect(cluster.apply(after)).rejects.toThrow(broken.message);
  });
});
