import type { RolloutConfig } from "../protocol/rollout-config.js";
import { InputError } from "../support/errors.js";
import { parseJson, readLines } from "../support/text.js";

/** A prompt as the gateway takes it. */
export type PromptInput = { prompt: string | number[] } | { messages: object[] };

export interface PromptRow {
  /** The file and line, for errors. */
  where: string;
  input: PromptInput;
  maxTokens?: number;
}

/** Every row, in order. Blank lines are not rows, so they do not shift a prompt's index. */
export async function readPrompts({ path, field, maxTokensField }: RolloutConfig["prompts"]): Promise<PromptRow[]> {
  const rows: PromptRow[] = [];
  for await (const { number, text } of readLines(path)) {
    const where = `${path} line ${number}`;
    if (rows.length === 0 && /^\s*(\[\s*(\{|$)|\{\s*$)/.test(text)) {
      throw new InputError(`${where} starts a JSON document, not JSON Lines; write one whole object on each line`);
    }
    const row = parseJson(text, where);
    if (!isObject(row)) throw new InputError(`${where} is not an object; write one per line, as {"${field}": "…"}`);
    const fields = new Map(Object.entries(row));
    if (!fields.has(field)) {
      const present = [...fields.keys()].slice(0, 12).map((name) => JSON.stringify(name));
      throw new InputError(`${where} has no field "${field}"; it has ${present.join(", ") || "none"}`);
    }
    const input = inputOf(fields.get(field), `${where}: "${field}"`);
    const maxTokens = maxTokensField
      ? budgetOf(fields.get(maxTokensField), `${where}: "${maxTokensField}"`)
      : undefined;
    rows.push({ where, input, maxTokens });
  }
  if (rows.length === 0) throw new InputError(`${path} has no prompts`);
  if (maxTokensField && rows.every((row) => row.maxTokens === undefined)) {
    throw new InputError(`no row of ${path} has the field "${maxTokensField}" that maxTokensField names`);
  }
  return rows;
}

function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function inputOf(value: unknown, subject: string): PromptInput {
  if ((typeof value === "string" || Array.isArray(value)) && value.length === 0) {
    throw new InputError(`${subject} is empty`);
  }
  if (typeof value === "string") return { prompt: value };
  if (Array.isArray(value) && value.every(Number.isInteger)) return { prompt: value };
  if (Array.isArray(value) && value.every((item) => isObject(item) && "role" in item)) return { messages: value };
  throw new InputError(`${subject} must be text, a list of token ids, or a list of messages with a role and content`);
}

function budgetOf(value: unknown, subject: string): number | undefined {
  if (value === undefined || value === null || value === "") return undefined;
  const budget = typeof value === "string" && /^\s*\d+\s*$/.test(value) ? Number(value) : value;
  if (typeof budget === "number" && Number.isSafeInteger(budget) && budget > 0) return budget;
  throw new InputError(`${subject} must be a whole number above 0, and is ${JSON.stringify(value).slice(0, 40)}`);
}
