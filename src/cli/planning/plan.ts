import Table from "cli-table3";
import { durationMs, durationSchema, sizeSchema } from "../../api/fields.js";
import {
  type EstimateInput,
  estimateFor,
  type PlanInput,
  type PlatformInput,
  planRequestFor,
} from "../../planner/inputs.js";
import { manifestFor } from "../../planner/manifest.js";
import { rankLayouts } from "../../planner/plan.js";
import { type ReportPage, renderPage } from "../../planner/report/html.js";
import { estimatePage, planPage } from "../../planner/report/pages.js";
import type { TierGoal } from "../../policy/types.js";
import { InputError } from "../../support/errors.js";

/** A planner's input as the command line gives it, where the model is a path and `--kv-bytes` is still text. */
export type FlagsFor<Input> = Omit<Input, "model" | "kvBytes" | "tiers"> & {
  model: string;
  kvBytes?: string;
  output: string;
};

export interface GoalFlags {
  tier?: string[];
  timeToFirstToken?: string;
  timePerToken?: string;
}

export type PlanFlags = FlagsFor<PlanInput> & GoalFlags & { price?: number };
export type EstimateFlags = FlagsFor<EstimateInput>;

/** Runs `moeshift plan`, which ranks layouts and sizes for a latency goal. */
export async function runPlan(options: PlanFlags): Promise<void> {
  const request = await planRequestFor({ ...platformInputOf(options), tiers: tierGoalsOf(options) });
  const result = rankLayouts(request);
  const page = planPage(request, result, options.price);
  if (options.output === "table") printPage(page);
  else if (options.output === "json") printJson({ ...result, notes: request.platform.shape.notes });
  else if (options.output === "html") console.log(renderPage(page));
  else process.stdout.write(manifestFor(request, options.model));
}

/** Runs `moeshift estimate`, which models one layout under one load. */
export async function runEstimate(options: EstimateFlags): Promise<void> {
  const { deployment, result, notes } = await estimateFor(platformInputOf(options));
  if (options.output === "json") printJson({ ...result, notes });
  else printPage(estimatePage(deployment, result, notes));
}

/** Checks the flags that describe the hardware, and converts them for the planner. */
export function platformInputOf<Options extends FlagsFor<PlatformInput>>(
  options: Options,
): Omit<Options, "kvBytes"> & PlatformInput {
  const { memoryPerDevice, kvBytes } = options;
  if (memoryPerDevice !== undefined && !sizeSchema.safeParse(memoryPerDevice).success) {
    throw new InputError(`--memory-per-device must be a size such as 512Mi or 80Gi, not "${memoryPerDevice}"`);
  }
  return { ...options, kvBytes: kvBytes === undefined ? undefined : Number(kvBytes) };
}

export function millisecondsOf(text: string | undefined, flag: string): number | undefined {
  if (!text) return undefined;
  if (durationSchema.safeParse(text).success) return durationMs(text);
  throw new InputError(`${flag} needs a duration such as 500ms, 30s or 5m, not "${text}"`);
}

/** The tiers that the flags ask for, if any. */
export function tierGoalsOf({ tier, timeToFirstToken, timePerToken }: GoalFlags): TierGoal[] | undefined {
  if (!tier) {
    const timeToFirstTokenMs = millisecondsOf(timeToFirstToken, "--time-to-first-token");
    const timePerTokenMs = millisecondsOf(timePerToken, "--time-per-token");
    return timeToFirstToken || timePerToken ? [{ name: "default", timeToFirstTokenMs, timePerTokenMs }] : undefined;
  }
  const tiers = tier.map((text) => {
    const [name = "", first, each, ...extra] = text.split(":");
    if (!/^[A-Za-z0-9][-\w]*$/.test(name) || extra.length > 0) {
      throw new InputError(`--tier must look like interactive:500ms:25ms, interactive::25ms or batch, not "${text}"`);
    }
    return {
      name,
      timeToFirstTokenMs: millisecondsOf(first, "--tier"),
      timePerTokenMs: millisecondsOf(each, "--tier"),
    };
  });
  if (new Set(tiers.map(({ name }) => name)).size < tiers.length)
    throw new InputError("each --tier needs its own name");
  return tiers;
}

/** Prints a report's text and tables, and leaves out its charts. */
export function printPage({ title, paragraphs, sections }: ReportPage): void {
  console.log([title, ...paragraphs].join("\n"));
  for (const section of sections) {
    if ("series" in section) continue;
    const table = new Table({ head: section.head, style: { head: [], border: [], compact: true } });
    table.push(...section.rows);
    console.log(`\n${section.title}${section.rows.length > 0 ? `\n${table.toString()}` : ""}`);
  }
}

export function printJson(value: unknown): void {
  const sixDigits = (_: string, field: unknown): unknown =>
    typeof field === "number" && !Number.isInteger(field) ? Number(field.toPrecision(6)) : field;
  console.log(JSON.stringify(value, sixDigits, 2));
}
