import { basename, dirname, resolve } from "node:path";
import { stringify } from "yaml";
import { apiVersion } from "../api/meta.js";
import { minBy } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { assessService } from "./assess.js";
import { type Plan, type PlanRequest, plan } from "./plan.js";
import type { TierGoal } from "./types.js";

/** A GPUPool and an MoEService of the one size that meets every tier's goal and serves the last tier cheapest. */
export function manifestFor(request: PlanRequest, modelPath: string): string {
  const { shape, accelerator, precision = shape.precision } = request.platform;
  const engine = serviceEngine(request);
  const layouts = request.layouts.filter((layout) => layout === "ep" || layout === "tp");
  const options = request.sizes.flatMap((size) => {
    const rankings = planAt({ ...request, layouts, sizes: [size] })?.tiers.map((tier) => tier.ranking) ?? [[]];
    return rankings.every((ranking) => ranking.length > 0) ? (rankings.at(-1)?.[0] ?? []) : [];
  });
  const best = minBy(options, (point) => Number(point.gpuHoursPerMillionTokens.toPrecision(6)));
  if (!best) throw new InputError("no size meets every tier's goal in ep or tp; `-o table` shows what is within reach");

  const { nodes: nodesPerUnit, devicesPerNode } = best;
  const outline = { shape: { ...shape, precision }, accelerator: accelerator.name, devicesPerNode, nodesPerUnit };
  const switchable = assessService({ ...outline, engine, layout: "auto", tiers: [] }).layouts.length > 1;
  const folder = basename(modelPath) === "config.json" ? dirname(modelPath) : modelPath.replace(/\.json$/, "");
  const name = basename(resolve(folder))
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, "-")
    .slice(0, 32)
    .replace(/^[^a-z]+|-+$/g, "");
  const pool = accelerator.name.toLowerCase();
  const documents = [
    { apiVersion, kind: "GPUPool", metadata: { name: pool }, spec: { accelerator: accelerator.name, devicesPerNode } },
    {
      apiVersion,
      kind: "MoEService",
      metadata: { name: name || "model" },
      spec: {
        pool,
        engine,
        model: { path: resolve(folder) },
        nodesPerUnit,
        layout: switchable && layouts.length > 1 ? "auto" : best.layout,
        tiers: request.tiers.map(tierSpec),
      },
    },
  ];
  const caveat = precision === shape.precision ? "" : `# Planned for ${precision}: use a checkpoint stored that way.\n`;
  return caveat + documents.map((document) => stringify(document)).join("---\n");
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
