import { pipeline, Readable } from "node:stream";
import { CsvError, parse } from "csv-parse";
import { matchCsvHeader, maxLinesAboveHeader } from "../../support/csv.js";
import { InputError } from "../../support/errors.js";
import { type Line, readLines } from "../../support/text.js";

const maxRecordBytes = 64 * 2 ** 20;

export interface TableRow {
  where: string;
  fields: Map<string, unknown>;
}

interface Header {
  number: number;
  delimiter: string;
  /** A space follows each separator, as when a file is typed. It is then no part of a cell. */
  padded: boolean;
}

/** The rows below the header, which is the first line that names `field`. Rows with only empty cells are skipped. */
export async function* readCsv(path: string, field: string): AsyncGenerator<TableRow> {
  const { number: first, delimiter, padded } = await findHeader(path, field);
  const parser = parse({
    delimiter,
    ltrim: padded,
    info: true,
    relax_column_count: true,
    max_record_size: maxRecordBytes,
  });
  pipeline(Readable.from(textFrom(path, first)), parser, () => {});
  let names: string[] | undefined;
  let line = first;
  try {
    for await (const { record, info } of parser as AsyncIterable<{ record: string[]; info: { lines: number } }>) {
      const where = `${path} line ${line}`;
      line = first + info.lines;
      if (!names) names = namesOf(record, where);
      else if (record.some((cell) => cell.trim() !== "")) yield { where, fields: fieldsOf(names, record, where) };
    }
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const where = `${path} line ${error.code === "CSV_QUOTE_NOT_CLOSED" ? line : first - 1 + Number(error.lines)}`;
    if (!error.code.includes("QUOTE")) throw new InputError(`${where} is not valid CSV: ${error.message}`);
    throw new InputError(`${where} has a stray quote; put such a cell in quotes, and double the quotes within it`);
  }
}

async function findHeader(path: string, field: string): Promise<Header> {
  let top: Line | undefined;
  for await (const line of readLines(path)) {
    top ??= line;
    if (line.number > top.number + maxLinesAboveHeader) break;
    const delimiter = matchCsvHeader(line.text, (names) => names.includes(field))?.delimiter;
    if (!delimiter) continue;
    const later = line.text.split(delimiter).slice(1);
    return { number: line.number, delimiter, padded: later.length > 0 && later.every((cell) => cell.startsWith(" ")) };
  }
  if (!top) throw new InputError(`${path} has no prompts`);
  throw new InputError(`${path} has no column "${field}"; its first line is ${JSON.stringify(top.text.slice(0, 120))}`);
}

async function* textFrom(path: string, first: number): AsyncGenerator<string> {
  for await (const { number, text } of readLines(path, { keepBlank: true })) if (number >= first) yield `${text}\n`;
}

function namesOf(header: string[], where: string): string[] {
  const names = header.map((name) => name.trim());
  const twice = names.find((name, index) => name !== "" && names.indexOf(name) < index);
  if (twice) throw new InputError(`${where} names the column "${twice}" twice`);
  return names;
}

/** A column with no name, such as the index that pandas writes, is left out. */
function fieldsOf(names: string[], cells: string[], where: string): TableRow["fields"] {
  if (cells.length < names.length || cells.slice(names.length).some((cell) => cell !== "")) {
    const remedy = "put a cell that holds the separator or a line break in quotes";
    throw new InputError(
      `${where} does not match the header (cells: ${cells.length}, columns: ${names.length}); ${remedy}`,
    );
  }
  return new Map(names.flatMap((name, index) => (name === "" ? [] : [[name, cells[index] ?? ""] as const])));
}
