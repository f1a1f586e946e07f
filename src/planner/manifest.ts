import { basename, dirname, resolve } from "node:path";
import { stringify } from "yaml";
import type { GPUPoolSpecInput } from "../api/gpu-pool.js";
import { apiVersion } from "../api/meta.js";
import { quantityValue } from "../api/values.js";
import { minBy } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { type Accelerator, findAccelerator } from "./catalogue.js";
import { type Deployment, deploy, type PlannedLayout } from "./cost/deployment.js";
import { splitProblem } from "./cost/splits.js";
import { memoryProblem } from "./estimate.js";
import { assumptionsOf, engineArgsFor } from "./manifest-engine.js";
import { type Plan, type PlanRequest, type Point, plan } from "./plan.js";
import type { TierGoal } from "./types.js";

/** A GPUPool and an MoEService of the one size that meets every tier's goal and serves the last tier cheapest. */
export function manifestFor(asked: PlanRequest, modelPath: string): string {
  const engine = serviceEngine(asked);
  const layouts = asked.layouts.filter((layout) => layout === "ep" || layout === "tp");
  // The service is planned for the engine that will run it, which may have less memory than the one that was asked for.
  const request = { ...asked, layouts, platform: { ...asked.platform, engine } };
  const { nodes: nodesPerUnit, devicesPerNode, layout } = cheapestSize(request);
  const deployed = (one: PlannedLayout): Deployment =>
    deploy({ ...request.platform, devicesPerNode }, one, nodesPerUnit);
  const requestTokens = request.inputTokens + request.outputTokens;
  const others = layouts
    .filter((one) => one !== layout)
    .map(deployed)
    .filter((one) => !(engine !== "builtin" && splitProblem(one)) && !memoryProblem(one, requestTokens));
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
    // A note may quote the config, and must not end its comment.
    (sentence) => `# ${sentence.replace(/[\s\p{Cc}]+/gu, " ")}\n`,
  );
  return comments.join("") + documents.map((document) => stringify(document)).join("---\n");
}

function cheapestSize(request: PlanRequest): Point {
  const options = request.sizes.flatMap((size) => {
    const rankings = planAt({ ...request, sizes: [size] })?.tiers.map((tier) => tier.ranking) ?? [[]];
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

function planAt(request: PlanRequest): Plan | undefined {
  try {
    return plan(request);
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

function serviceEngine({ platform: { engine, accelerator } }: PlanRequest): "builtin" | "vllm" | "sglang" {
  if (engine === "trtllm") throw new InputError("a service cannot run trtllm; plan it with --engine vllm or sglang");
  return engine === "builtin" && accelerator.family !== "cpu" ? "vllm" : engine;
}

function tierSpec({ name, timeToFirstTokenMs, timePerTokenMs }: TierGoal): Record<string, string | undefined> {
  const duration = (ms: number | undefined): string | undefined => (ms === undefined ? undefined : `${ms}ms`);
  return { name, timeToFirstToken: duration(timeToFirstTokenMs), timePerToken: duration(timePerTokenMs) };
}
