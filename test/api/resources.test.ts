import { describe, expect, it } from "vitest";
import { durationMs, quantityValue } from "../../src/api/fields.js";
import type { ResourceKind } from "../../src/api/kinds.js";
import { apiVersion } from "../../src/api/meta.js";
import { checkSchema, describeFieldError, resourceSchema } from "../../src/api/validation.js";

const least = {
  GPUPool: { accelerator: "cpu", devicesPerNode: 2 },
  MoEService: { pool: "local", model: { path: "m" } },
  LayoutSwitch: { service: "demo", to: "tp" },
  RolloutJob: { service: "demo", prompts: { path: "in" }, output: { path: "out" } },
  TrainingJob: {
    service: "demo",
    prompts: { path: "in" },
    reward: { exactMatch: {} },
    steps: 1,
    checkpoints: { path: "out" },
  },
};

function parse(kind: ResourceKind, spec: object, more: object = {}) {
  const checked = checkSchema(resourceSchema(kind), {
    apiVersion,
    kind,
    metadata: { name: "a" },
    spec: { ...least[kind], ...spec },
    ...more,
  });
  return "value" in checked ? checked.value : checked.problems.map(describeFieldError)[0];
}

describe("a resource", () => {
  it("needs only a pool and a model to be a service", () => {
    expect(parse("MoEService", {})).toMatchObject({
      metadata: { namespace: "default" },
      spec: { engine: "builtin", layout: "auto", nodesPerUnit: 1, units: { min: 1 }, gateway: { replicas: 1 } },
    });
  });

  it("treats null as absent, and drops what a server added", () => {
    const metadata = { name: "a", uid: "1", resourceVersion: "7", creationTimestamp: null };
    expect(parse("MoEService", { layout: null, tiers: null }, { metadata, status: { replicas: 1 } })).toEqual(
      parse("MoEService", {}),
    );
  });

  it.each<[ResourceKind, object, string]>([
    ["GPUPool", { devicesPerNode: 0 }, "spec.devicesPerNode: must be at least 1, not 0"],
    ["GPUPool", { devicesPerNode: "2" }, 'spec.devicesPerNode: must be a number, not "2"'],
    ["GPUPool", { devicesPerNode: 1.5 }, "spec.devicesPerNode: must be a whole number, not 1.5"],
    ["GPUPool", { memoryPerDevice: "80GB" }, "spec.memoryPerDevice: must be a size such as 512Mi or 80Gi"],
    ["MoEService", { layout: "pp" }, 'spec.layout: must be one of auto, ep, tp, cp, not "pp"'],
    ["MoEService", { pool: undefined }, "spec.pool: is required"],
    ["MoEService", { units: { min: 3, max: 2 } }, "spec.units.min: min may not exceed max"],
    ["MoEService", { units: { minimum: 1 } }, "spec.units.minimum: unknown field; the fields here are min, max"],
    ["MoEService", { model: {} }, "spec.model: give either hub, or path and/or claimName"],
    ["MoEService", { model: { path: "m", hub: { repository: "a/b" } } }, "spec.model: give either hub"],
    ["MoEService", { model: { hub: { repository: "--to" } } }, "must be a repository such as"],
    ["MoEService", { tiers: [{ name: "a" }, { name: "a" }] }, "spec.tiers: each tier needs a name of its own"],
    ["MoEService", { tiers: [{ name: "a", timePerToken: 25 }] }, "spec.tiers[0].timePerToken: must be a duration"],
    ["MoEService", { engineArgs: ["--x"] }, "spec.engineArgs: engineArgs is for vllm and sglang"],
    ["MoEService", { engine: "vllm", builtin: {} }, "spec.builtin: builtin is for the built-in engine"],
    ["MoEService", { env: [{ name: "A", value: "", valueFrom: {} }] }, "spec.env[0]: give value or valueFrom"],
    ["LayoutSwitch", { to: "auto" }, 'spec.to: must be one of ep, tp, cp, not "auto"'],
    ["MoEService", { model: { claimName: "c", path: ".." } }, "spec.model.path: a path within a claim may not have .."],
    ["RolloutJob", { prompts: { claimName: "c", path: "../in" } }, "spec.prompts.path: a path within a claim"],
    ["RolloutJob", { carryOver: { claimName: "c", path: "/../in" } }, "spec.carryOver.path: a path within a claim"],
    ["RolloutJob", { output: { claimName: "c", path: "a/../../out" } }, "spec.output.path: a path within a claim"],
    ["RolloutJob", { prompts: { configMap: { name: "c", key: ".." } } }, "must be a ConfigMap's key"],
    ["TrainingJob", { prompts: { claimName: "c", path: "../in" } }, "spec.prompts.path: a path within a claim"],
    ["TrainingJob", { checkpoints: { claimName: "c", path: "a/.." } }, "spec.checkpoints.path: a path within a claim"],
    ["TrainingJob", { reward: { http: { url: "https://me:word@judge/score" } } }, "no password; use tokenSecret"],
    ["MoEService", { engine: "vllm", engineArgs: ["--hf_token=x"] }, "give a token or key through env"],
    ["RolloutJob", { sampling: { topP: 0 } }, "spec.sampling.topP: must be more than 0, not 0"],
  ])("of kind %s with %j is refused", (kind, spec, message) => {
    expect(parse(kind, spec)).toContain(message);
  });

  it.each(["1st", "a.b", "a".repeat(41)])(
    "cannot be a service named %s, since its children could not be named",
    (name) => {
      expect(parse("MoEService", {}, { metadata: { name } })).toContain(
        "metadata.name: the name must begin with a letter",
      );
    },
  );
});

it("reads durations and quantities", () => {
  expect(["500ms", "1.5s", "1m30s", "2h"].map(durationMs)).toEqual([500, 1500, 90_000, 7_200_000]);
  expect(["8", "1500m", "1k", "80G", "2Gi"].map(quantityValue)).toEqual([8, 1.5, 1000, 8e10, 2 ** 31]);
});
