import { basename, dirname, resolve } from "node:path";
import { stringify } from "yaml";
import { quantityValue } from "../api/fields.js";
import type { GPUPoolSpecInput } from "../api/gpu-pool.js";
import { apiVersion } from "../api/meta.js";
import { minBy } from "../support/collections.js";
import { InputError, unlessInputError } from "../support/errors.js";
import { formatGibibytes } from "../support/format.js";
import { type Accelerator, findAccelerator } from "./accelerators.js";
import { deploy, hasDriver, type ModelDeployment, type PlannedLayout } from "./cost/deployment.js";
import { longestSequence, sleepHostBytes, sleeps } from "./cost/memory.js";
import type { TierGoal } from "./cost/serving.js";
import { serviceFitProblem } from "./estimate.js";
import { type OperatingPoint, type PlanRequest, rankLayouts } from "./plan.js";

/** Writes a GPUPool and an MoEService, of the size that meets every tier's goal and serves the last tier cheapest. */
export function manifestFor(asked: PlanRequest, modelPath: string): string {
  const engine = serviceEngine(asked);
  const layouts = asked.layouts.filter((layout) => layout === "ep" || layout === "tp");
  // The service is planned for the engine that will run it, which may have less memory than the one that was asked for.
  const request = { ...asked, layouts, platform: { ...asked.platform, engine } };
  const { nodes: nodesPerUnit, devicesPerNode, layout } = cheapestSize(request);
  const deployed = (one: PlannedLayout): ModelDeployment =>
    deploy({ ...request.platform, devicesPerNode }, one, nodesPerUnit);
  const requestTokens = request.inputTokens + request.outputTokens;
  const others = layouts
    .filter((one) => one !== layout)
    .map(deployed)
    .filter((one) => !serviceFitProblem(one, requestTokens));
  const { accelerator, switchStrategy } = request.platform;
  // Under `reshard` the servers of both layouts start, whichever is used.
  const started = switchStrategy === "reshard" ? [deployed(layout === "ep" ? "tp" : "ep")] : others;
  const engineArgs = engineArgsFor([deployed(layout), ...started], requestTokens);

  const folder = basename(modelPath) === "config.json" ? dirname(modelPath) : modelPath.replace(/\.json$/, "");
  const pool = accelerator.name.toLowerCase();
  const documents = [
    { apiVersion, kind: "GPUPool", metadata: { name: pool }, spec: poolSpec(accelerator, devicesPerNode) },
    {
      apiVersion,
      kind: "MoEService",
      metadata: { name: serviceName(folder) },
      spec: {
        pool,
        engine,
        model: { path: resolve(folder) },
        nodesPerUnit,
        layout: others.length > 0 ? "auto" : layout,
        switchStrategy,
        engineArgs: engineArgs.length > 0 ? engineArgs : undefined,
        tiers: request.tiers.map(tierSpec),
      },
    },
  ];
  const comments = assumptionsOf(deployed(layout), others.length > 0, requestTokens).map(
    // A note may quote the config, and a line break in it would end the YAML comment.
    (sentence) => `# ${sentence.replace(/[\s\p{Cc}]+/gu, " ")}\n`,
  );
  return comments.join("") + documents.map((document) => stringify(document)).join("---\n");
}

function cheapestSize(request: PlanRequest): OperatingPoint {
  const options = request.sizes.flatMap((size) => {
    const plan = unlessInputError(() => rankLayouts({ ...request, sizes: [size] }));
    const rankings = plan?.tiers.map((tier) => tier.ranking) ?? [[]];
    return rankings.every((ranking) => ranking.length > 0) ? (rankings.at(-1)?.[0] ?? []) : [];
  });
  const best = minBy(options, (point) => Number(point.gpuHoursPerMillionTokens.toPrecision(6)));
  if (best) return best;
  throw new InputError(
    `no size meets every tier's goal in ep or tp; \`--engine ${request.platform.engine} -o table\` shows what is within reach`,
  );
}

/** Figures that replace the catalogue's go into the pool, so that the operator judges the service as the plan did. */
function poolSpec({ name, memoryBytes, networkBytesPerSecond }: Accelerator, devicesPerNode: number): GPUPoolSpecInput {
  const listed = findAccelerator(name);
  const differing = (value: number, usual: number | undefined, units: Units): string | undefined =>
    usual === undefined || value === usual ? undefined : sizeOf(value, units);
  return {
    accelerator: name,
    devicesPerNode,
    memoryPerDevice: differing(memoryBytes, listed?.memoryBytes, ["Mi", "Gi"]),
    networkBandwidth: differing(networkBytesPerSecond, listed?.networkBytesPerSecond, ["M", "G"]),
  };
}

type Units = ["M", "G"] | ["Mi", "Gi"];

/** A size as the API takes it, which is at least a megabyte. */
function sizeOf(bytes: number, [small, large]: Units): string {
  const unit = bytes < quantityValue(`1${large}`) ? small : large;
  return `${Math.max(1, Number((bytes / quantityValue(`1${unit}`)).toFixed(3)))}${unit}`;
}

function serviceName(folder: string): string {
  const name = basename(resolve(folder))
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, "-")
    .slice(0, 32)
    .replace(/^[^a-z]+|-+$/g, "");
  return name || "model";
}

function serviceEngine({ platform: { engine, accelerator } }: PlanRequest): "builtin" | "vllm" | "sglang" {
  if (engine === "trtllm") throw new InputError("a service cannot run trtllm; plan it with --engine vllm or sglang");
  return engine === "builtin" && accelerator.family !== "cpu" ? "vllm" : engine;
}

function tierSpec({ name, timeToFirstTokenMs, timePerTokenMs }: TierGoal): Record<string, string | undefined> {
  const duration = (ms: number | undefined): string | undefined => (ms === undefined ? undefined : `${ms}ms`);
  return { name, timeToFirstToken: duration(timeToFirstTokenMs), timePerToken: duration(timePerTokenMs) };
}

/** The model's figure for a KV cache is an estimate, and vLLM does not start unless one whole context fits. */
const contextShare = 0.8;
const contextStep = 1024;

/** The arguments with which vLLM or SGLang starts in each of `deployments`, with the memory that was planned. */
function engineArgsFor(deployments: [ModelDeployment, ...ModelDeployment[]], requestTokens: number): string[] {
  const [{ engine, shape, kvBytes }] = deployments;
  if (!hasDriver(engine)) return [];
  const room = contextShare * Math.min(...deployments.map(longestSequence));
  const declared = Number.isFinite(shape.maxContextTokens) ? shape.maxContextTokens : requestTokens;
  const length = Math.min(declared, Math.max(requestTokens, contextStep * Math.floor(room / contextStep)));
  return [
    ...[engine === "vllm" ? "--max-model-len" : "--context-length", String(length)],
    ...(kvBytes === 1 ? ["--kv-cache-dtype", engine === "vllm" ? "fp8" : "fp8_e4m3"] : []),
  ];
}

/** What the plan takes for granted, and the manifest cannot bring about. */
function assumptionsOf(deployment: ModelDeployment, switches: boolean, requestTokens: number): string[] {
  const { shape, precision, nodes, engine } = deployment;
  const hostBytes = formatGibibytes(sleepHostBytes(deployment, nodes));
  return [
    precision !== shape.precision && `Planned for ${precision}: use a checkpoint stored that way.`,
    requestTokens > shape.maxContextTokens &&
      `A planned request is longer than the config's ${shape.maxContextTokens} positions, and will be refused.`,
    switches && sleeps(deployment) && `Switching by sleep needs ${hostBytes} of host memory on each node.`,
    shape.hasOwnCode &&
      hasDriver(engine) &&
      "The checkpoint has code of its own. If the engine asks to run it, add --trust-remote-code to engineArgs.",
    ...shape.notes.map((note) => `Note: ${note}.`),
  ].filter((sentence) => sentence !== false);
}
