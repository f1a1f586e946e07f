import { parse } from "csv-parse/sync";
import { InputError } from "../../src/support/errors.js";
import { readText } from "../../src/support/text.js";
import { quantile } from "../support/statistics.js";

export function dataFolder(args: string[]): string {
  const folder = args.find((arg) => !arg.startsWith("--"));
  if (!folder)
    throw new InputError("give the data folder as an argument; docs/internals/cost-model.md lists what it holds");
  return folder;
}

export async function readCsv<Column extends string>(path: string): Promise<Record<Column, string>[]> {
  return parse(await readText(path), { columns: true, skip_empty_lines: true }) as Record<Column, string>[];
}

export function percent(fraction: number): string {
  return `${(100 * fraction).toFixed(1)}%`;
}

/** Summarises predicted / measured ratios. */
export function errorSummary(ratios: number[]): string {
  const errors = ratios.map((ratio) => Math.abs(ratio - 1));
  return `median ${percent(quantile(errors, 0.5))}, p90 ${percent(quantile(errors, 0.9))} (${errors.length} values)`;
}
