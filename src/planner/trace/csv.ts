import { parse } from "csv-parse/sync";
import { InputError, messageOf } from "../../support/errors.js";
import type { Line } from "../../support/line-splitter.js";
import { type Field, fieldNamed, type TraceRow } from "./request.js";

const delimiters = [",", ";", "\t", "|"];

/** Titles and notes may stand above the header. */
const linesBeforeHeader = 20;

interface Header {
  index: number;
  delimiter: string;
  columns: (Field | undefined)[];
}

export function csvRows(lines: Line[], path: string): TraceRow[] {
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
  for (const [index, { text, number }] of lines.slice(0, linesBeforeHeader).entries()) {
    for (const delimiter of delimiters) {
      const columns = text.split(delimiter).map(fieldNamed);
      if (!columns.includes("input") || !columns.includes("output")) continue;
      const repeated = columns.find((field, column) => field && columns.indexOf(field) < column);
      if (repeated) throw new InputError(`${path} line ${number} has two columns for the ${repeated}`);
      if (!columns.includes("time")) throw new InputError(`${path} line ${number} has no TIMESTAMP column`);
      return { index, delimiter, columns };
    }
  }
  throw new InputError(
    `${path} line ${lines[0]?.number} is neither JSON nor a CSV header with TIMESTAMP, ContextTokens and GeneratedTokens`,
  );
}
