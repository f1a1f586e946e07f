import { at } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import type { Line } from "../../support/line-splitter.js";
import { parseJson, readLines } from "../../support/text.js";
import { csvRows } from "./csv.js";
import { fieldNamed, type TraceRequest, type TraceRow, tokensOf } from "./request.js";
import { type TimeOptions, timesOf } from "./times.js";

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
      inputTokens: tokensOf(row, "input"),
      outputTokens: tokensOf(row, "output"),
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
