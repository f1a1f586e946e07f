const delimiters = [",", ";", "\t", "|"];

/** How far to search for a header, since a spreadsheet may have a title or notes above it. */
export const maxLinesAboveHeader = 20;

export interface CsvHeader {
  delimiter: string;
  /** The columns' names, without the spaces and quotes around them. */
  names: string[];
}

/** Tries each usual delimiter on a line, and returns the first split whose names satisfy `isHeader`. */
export function matchCsvHeader(line: string, isHeader: (names: string[]) => boolean): CsvHeader | undefined {
  const unquoted = (cell: string): string => cell.replace(/^"(.*)"$/, "$1").trim();
  return delimiters
    .map((delimiter) => ({ delimiter, names: line.split(delimiter).map((cell) => unquoted(cell.trim())) }))
    .find(({ names }) => isHeader(names));
}
