import { z } from "zod";
import { durationMs, durationSchema, sizeSchema } from "../api/fields.js";
import { checkSchema, describeFieldError } from "../api/validation.js";
import { externalStrategies, slicings } from "../protocol/engine-settings.js";
import { InputError } from "../support/errors.js";
import { plannedLayouts } from "./cost/deployment.js";
import { engines } from "./cost/efficiency.js";
import type { DeploymentEstimate } from "./estimate.js";
import { estimateFor, planRequestFor } from "./inputs.js";
import { type LayoutRanking, rankLayouts } from "./plan.js";
import { precisions } from "./shape/shape.js";

const nodeCount = z.int().min(1).max(1024);
const tokenCount = z.int().min(1).max(100_000_000);

const sharedFields = {
  model: z.union([z.string(), z.record(z.string(), z.unknown())], "must be a config.json's path, or its content"),
  accelerator: z.string(),
  devicesPerNode: nodeCount.optional(),
  engine: z.enum(engines).optional(),
  switchStrategy: z.enum(externalStrategies).optional(),
  precision: z.enum(precisions).optional(),
  kvBytes: z.literal([1, 2, 4]).optional(),
  memoryPerDevice: sizeSchema.optional(),
  networkBandwidth: z.number().positive().optional(),
  inputTokens: tokenCount.default(1024),
  outputTokens: tokenCount.default(1024),
};

const estimateSchema = z.strictObject({
  ...sharedFields,
  layout: z.enum(plannedLayouts).default("tp"),
  nodes: nodeCount.default(1),
  concurrency: tokenCount.default(1),
  slicing: z.enum(slicings).default("1d"),
  attentionBy: z.enum(["heads", "batch"]).default("heads"),
});

const tierSchema = z.strictObject({
  name: z.string().min(1),
  timeToFirstToken: durationSchema.optional(),
  timePerToken: durationSchema.optional(),
});

const planSchema = z
  .strictObject({
    ...sharedFields,
    nodes: nodeCount.optional(),
    maxDevices: z.int().min(1).max(8192).optional(),
    layouts: z.array(z.enum(plannedLayouts)).min(1).optional(),
    tiers: z.array(tierSchema).min(1).optional(),
  })
  .refine(({ nodes, maxDevices }) => !(nodes && maxDevices), "give nodes or maxDevices, not both");

export type EstimateOptions = z.input<typeof estimateSchema>;
export type PlanOptions = z.input<typeof planSchema>;
export type Estimate = DeploymentEstimate & { notes: string[] };
export type Plan = LayoutRanking & { notes: string[] };

/** One layout's modelled latency, memory and cost, as `moeshift estimate -o json` prints them. */
export async function estimate(options: EstimateOptions): Promise<Estimate> {
  const { result, notes } = await estimateFor(parse(estimateSchema, options));
  return { ...result, notes };
}

/** Ranks layouts and sizes for each tier's goal, as `moeshift plan -o json` does. */
export async function plan(options: PlanOptions): Promise<Plan> {
  const input = parse(planSchema, options);
  const goalMs = (goal: string | undefined): number | undefined => (goal ? durationMs(goal) : undefined);
  const tiers = input.tiers?.map(({ name, timeToFirstToken, timePerToken }) => ({
    name,
    timeToFirstTokenMs: goalMs(timeToFirstToken),
    timePerTokenMs: goalMs(timePerToken),
  }));
  const request = await planRequestFor({ ...input, tiers });
  return { ...rankLayouts(request), notes: request.platform.shape.notes };
}

function parse<Options>(schema: z.ZodType<Options>, options: unknown): Options {
  const checked = checkSchema(schema, options);
  if ("value" in checked) return checked.value;
  throw new InputError(checked.problems.map(describeFieldError).join("; "));
}
