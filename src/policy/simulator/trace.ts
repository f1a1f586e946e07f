import { parse } from "csv-parse/sync";
import { at } from "../../support/collections.js";
import { matchCsvHeader, maxLinesAboveHeader } from "../../support/csv.js";
import { InputError, messageOf } from "../../support/errors.js";
import { parseCount } from "../../support/format.js";
import { type Line, parseJson, readLines } from "../../support/text.js";
import { type TimeOptions, timesOf } from "./trace-times.js";

export interface TraceRequest {
  /** The time since the first request. */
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

type TraceField = keyof typeof spellings;

/** One request as its file gives it. `where` is the file and line. */
interface TraceRow extends Partial<Record<TraceField, unknown>> {
  where: string;
}

const fields = new Map(
  Object.entries(spellings).flatMap(([field, names]) => names.map((name) => [name, field as TraceField])),
);

function fieldNamed(name: string): TraceField | undefined {
  return fields.get(name.toLowerCase().replace(/[^a-z]/g, ""));
}

const maxTokens = 100_000_000;

function tokenCountOf(row: TraceRow, field: "input" | "output"): number {
  const value = row[field];
  const text = String(value ?? "").trim();
  if (text === "")
    throw new InputError(`${row.where} gives no ${field} length (${spellings[field].slice(0, 2).join(" or ")})`);
  const count = parseCount(value);
  if (count !== undefined && count <= maxTokens) return count;
  throw new InputError(`${row.where}: the ${field} length must be a whole number of tokens, not "${text}"`);
}

const maxRequests = 2_000_000;

/** Reads Azure's CSV, Mooncake's JSON Lines or a rollout's output, whichever the file holds, in order of arrival. */
export async function readTrace(path: string, options: TimeOptions = {}): Promise<TraceRequest[]> {
  const csv: Line[] = [];
  const json: TraceRow[] = [];
  for await (const line of readLines(path)) {
    const text = line.text.trim();
    if (json.length + csv.length > maxRequests) throw new InputError(`${path} has more than ${maxRequests} requests`);
    if (text.startsWith("{") && csv.length > 0 && json.length === 0) {
      throw new InputError(`${path} line ${at(csv, 0).number} is not a JSON object; a trace has one on each line`);
    }
    if (json.length > 0 || text.startsWith("{")) json.push(jsonRow(text, `${path} line ${line.number}`));
    else csv.push(line);
  }
  const rows = csv.length > 0 ? csvRows(csv, path) : json;
  if (rows.length === 0) throw new InputError(`${path} holds no requests`);

  const times = timesOf(rows, options, json.length > 0 ? "ms" : undefined);
  const start = times.reduce((a, b) => Math.min(a, b));
  const prompts = new Set<unknown>();
  const requests = rows.map((row, index): TraceRequest => {
    const sharesPrefill = row.prompt !== undefined && prompts.has(row.prompt);
    prompts.add(row.prompt);
    return {
      // Rounded to the microsecond, which a Unix time in a double still resolves.
      arrivalMs: Math.round(1000 * (at(times, index) - start)) / 1000,
      inputTokens: tokenCountOf(row, "input"),
      outputTokens: tokenCountOf(row, "output"),
      ...(sharesPrefill && { sharesPrefill }),
      ...(row.tier ? { tier: String(row.tier) } : {}),
    };
  });
  return requests.sort((a, b) => a.arrivalMs - b.arrivalMs);
}

/** Lists of token ids are cut down to their lengths at once, since a rollout's output can be very large. */
function jsonRow(text: string, where: string): TraceRow {
  const value = parseJson(text, where);
  if (typeof value !== "object" || value === null) throw new InputError(`${where} is not a JSON object`);
  const row: TraceRow = { where };
  for (const [name, item] of Object.entries(value)) {
    const field = fieldNamed(name);
    if (field) row[field] = Array.isArray(item) ? item.length : item;
  }
  return row;
}

interface Header {
  index: number;
  delimiter: string;
  columns: (TraceField | undefined)[];
}

function csvRows(lines: Line[], path: string): TraceRow[] {
  const { index, delimiter, columns } = findHeader(lines, path);
  const body = lines.slice(index + 1).filter(({ text }) => !text.startsWith("#"));
  const where = (position: number): string => `${path} line ${body[Math.min(position, body.length) - 1]?.number}`;
  const rows: TraceRow[] = [];
  const take = (cells: string[], position: number): null => {
    if (cells.every((cell) => cell === "") || cells.some((cell, at) => columns[at] && fieldNamed(cell) === columns[at]))
      return null;
    if (cells.slice(columns.length).some((cell) => cell !== "")) {
      throw new InputError(`${where(position)} has ${cells.length} cells, and the header has ${columns.length}`);
    }
    const row: TraceRow = { where: where(position) };
    for (const [column, field] of columns.entries()) if (field) row[field] = cells[column];
    rows.push(row);
    return null;
  };
  try {
    const options = { delimiter, trim: true, relax_column_count: true, relax_quotes: true };
    parse(body.map(({ text }) => text).join("\n"), { ...options, on_record: (cells, { lines }) => take(cells, lines) });
  } catch (error) {
    if (error instanceof InputError) throw error;
    const position = (rows.at(-1) ? body.findIndex(({ number }) => rows.at(-1)?.where.endsWith(` ${number}`)) : -1) + 2;
    throw new InputError(`${where(position)} is not valid CSV: ${messageOf(error).split(":")[0]}`);
  }
  return rows;
}

function findHeader(lines: Line[], path: string): Header {
  const hasLengths = (names: string[]): boolean =>
    ["input", "output"].every((field) => names.some((name) => fieldNamed(name) === field));
  for (const [index, { text, number }] of lines.slice(0, maxLinesAboveHeader).entries()) {
    const header = matchCsvHeader(text, hasLengths);
    if (!header) continue;
    const columns = header.names.map(fieldNamed);
    const repeated = columns.find((field, column) => field && columns.indexOf(field) < column);
    if (repeated) throw new InputError(`${path} line ${number} has two columns for the ${repeated}`);
    if (!columns.includes("time")) throw new InputError(`${path} line ${number} has no TIMESTAMP column`);
    return { index, delimiter: header.delimiter, columns };
  }
  throw new InputError(
    `${path} line ${lines[0]?.number} is neither JSON nor a CSV header with TIMESTAMP, ContextTokens and GeneratedTokens`,
  );
}
