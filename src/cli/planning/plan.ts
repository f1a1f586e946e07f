import Table from "cli-table3";
import { durationMs, durationSchema, sizeSchema } from "../../api/fields.js";
import type { PlatformInput } from "../../planner/inputs.js";
import type { ReportPage } from "../../planner/report/html.js";
import type { TierGoal } from "../../policy/types.js";
import { InputError } from "../../support/errors.js";
import type { GoalOptions, PlatformOptions } from "./options.js";

/** The options with their platform's flags checked and converted. */
export function questionOf<Options extends PlatformOptions>(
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
export function tierGoalsOf({ tier, timeToFirstToken, timePerToken }: GoalOptions): TierGoal[] | undefined {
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

/** A page's text and tables, for a terminal. */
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
