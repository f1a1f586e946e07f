import { parseCount } from "../../support/counts.js";
import { InputError } from "../../support/errors.js";

export interface TraceRequest {
  /** Since the first request. */
  arrivalMs: number;
  inputTokens: number;
  outputTokens: number;
  /** Another sample of the same prompt has prefilled it. */
  sharesPrefill?: boolean;
  /** Without one, the request is of the last tier. */
  tier?: string | undefined;
}

/** What traces call each field, in lower case and without punctuation. */
const spellings = {
  time: ["timestamp", "time", "arrival", "arrivaltime"],
  input: ["contexttokens", "inputlength", "inputtokens", "prompttokens", "prompttokenids"],
  output: ["generatedtokens", "outputlength", "outputtokens", "completiontokens", "tokenids"],
  tier: ["tier", "servicetier"],
  prompt: ["promptindex"],
};

export type Field = keyof typeof spellings;

/** One request as its file gives it. `where` is the file and line. */
export interface TraceRow extends Partial<Record<Field, unknown>> {
  where: string;
}

const fields = new Map(
  Object.entries(spellings).flatMap(([field, names]) => names.map((name) => [name, field as Field])),
);

export function fieldNamed(name: string): Field | undefined {
  return fields.get(name.toLowerCase().replace(/[^a-z]/g, ""));
}

const maxTokens = 100_000_000;

export function tokensOf(row: TraceRow, field: "input" | "output"): number {
  const value = row[field];
  const text = String(value ?? "").trim();
  if (text === "")
    throw new InputError(`${row.where} gives no ${field} length (${spellings[field].slice(0, 2).join(" or ")})`);
  const count = parseCount(value);
  if (count !== undefined && count <= maxTokens) return count;
  throw new InputError(`${row.where}: the ${field} length must be a whole number of tokens, not "${text}"`);
}
