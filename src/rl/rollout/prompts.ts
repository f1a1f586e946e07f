import { parsePythonJson } from "../../model/loader/folder.js";
import type { PromptSource } from "../../protocol/rollout.js";
import { isDeeperThan, isRecord } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { parseCount } from "../../support/format.js";
import { parseJson, readLines } from "../../support/text.js";
import { readCsv, type TableRow } from "./csv.js";

const maxDepth = 64;

/** A prompt as the gateway takes it. */
export type PromptInput = { prompt: string | number[] } | { messages: Record<string, unknown>[] };

/** One row of a prompt file. */
export interface PromptRow {
  /** The file and line, for error messages. */
  where: string;
  input: PromptInput;
  maxTokens?: number;
  /** The row's other fields, if it has any. */
  columns?: Record<string, unknown>;
}

/** Streams the rows of a JSONL or CSV file. Blank lines are not rows, so they do not shift a prompt's index. */
export async function* readPrompts(source: PromptSource): AsyncGenerator<PromptRow> {
  const { path, field, maxTokensField, format = /\.[ct]sv$/i.test(path) ? "csv" : "jsonl" } = source;
  let [hasRows, hasBudgets] = [false, false];
  for await (const record of format === "csv" ? readCsv(path, field) : readJsonLines(path, field)) {
    const row = rowOf(record, source);
    hasRows = true;
    hasBudgets ||= row.maxTokens !== undefined;
    yield row;
  }
  if (!hasRows) throw new InputError(`${path} has no prompts`);
  if (maxTokensField && !hasBudgets) {
    throw new InputError(`no row of ${path} has the field "${maxTokensField}" that maxTokensField names`);
  }
}

function rowOf({ where, fields }: TableRow, { field, fieldIsJson, maxTokensField }: PromptSource): PromptRow {
  if (!fields.has(field)) {
    const present = [...fields.keys()].slice(0, 12).map((name) => JSON.stringify(name));
    throw new InputError(`${where} has no field "${field}"; it has ${present.join(", ") || "none"}`);
  }
  const [value, subject] = [fields.get(field), `${where}: "${field}"`];
  const input = inputOf(fieldIsJson && typeof value === "string" ? parseJson(value, subject) : value, subject);
  const maxTokens = maxTokensField ? budgetOf(fields.get(maxTokensField), `${where}: "${maxTokensField}"`) : undefined;
  for (const used of [field, maxTokensField ?? field]) fields.delete(used);
  const columns = fields.size > 0 ? Object.fromEntries(fields) : undefined;
  if (isDeeperThan(maxDepth, input) || isDeeperThan(maxDepth, columns)) {
    throw new InputError(`${where} is nested more than ${maxDepth} levels deep`);
  }
  return { where, input, maxTokens, columns };
}

async function* readJsonLines(path: string, field: string): AsyncGenerator<TableRow> {
  let first = true;
  for await (const { number, text } of readLines(path)) {
    const where = `${path} line ${number}`;
    if (first && /^\s*(\[\s*(\{|$)|\{\s*$)/.test(text)) {
      throw new InputError(`${where} starts a JSON document, not JSON Lines; write one whole object on each line`);
    }
    first = false;
    const row = parsePythonJson(withLongIntegersQuoted(text), where);
    if (!isRecord(row)) throw new InputError(`${where} is not an object; write one per line, as {"${field}": "…"}`);
    yield { where, fields: new Map(Object.entries(row)) };
  }
}

/** Quotes integers that a double cannot hold, so that a 64-bit id reaches the output with all its digits. */
function withLongIntegersQuoted(json: string): string {
  if (!/\d{16}/.test(json)) return json;
  return json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${token}"` : token,
  );
}

function inputOf(value: unknown, subject: string): PromptInput {
  if ((typeof value === "string" || Array.isArray(value)) && value.length === 0) {
    throw new InputError(`${subject} is empty`);
  }
  if (typeof value === "string") return { prompt: value };
  if (Array.isArray(value) && value.every(Number.isInteger)) return { prompt: value };
  if (Array.isArray(value) && value.every((item) => isRecord(item) && "role" in item)) return { messages: value };
  throw new InputError(`${subject} must be text, a list of token ids, or a list of messages with a role and content`);
}

function budgetOf(value: unknown, subject: string): number | undefined {
  if (value === undefined || value === null || value === "") return undefined;
  const budget = parseCount(value);
  if (budget) return budget;
  throw new InputError(`${subject} must be a whole number above 0, and is ${JSON.stringify(value).slice(0, 40)}`);
}
