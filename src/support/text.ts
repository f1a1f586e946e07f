import { createReadStream } from "node:fs";
import { codeOf, InputError, messageOf } from "./errors.js";
import { type Line, LineSplitter } from "./line-splitter.js";

const MiB = 2 ** 20;

type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** The whole file, with every line ending as `\n`. */
export async function readText(path: string, { maxBytes = 64 * MiB }: { maxBytes?: number } = {}): Promise<string> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of chunksOf(path)) {
    size += chunk.length;
    if (size > maxBytes) throw new InputError(`${path} is larger than the limit of ${maxBytes} bytes`);
    chunks.push(chunk);
  }
  return decodeText(Buffer.concat(chunks), path);
}

export async function readJson(path: string, options: { maxBytes?: number } = {}): Promise<unknown> {
  return parseJson(await readText(path, options), path);
}

/** `source` names the text in the error, as a path or as `path line 3`. */
export function parseJson(text: string, source: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (text.trim() === "") throw new InputError(`${source} is empty`);
    const reason = messageOf(error).replace(/\s+/g, " ");
    const position = /at position (\d+)$/.exec(reason)?.[1];
    const line = position && text.includes("\n") ? ` (line ${text.slice(0, Number(position)).split("\n").length})` : "";
    throw new InputError(`${source} is not valid JSON: ${reason}${line}`);
  }
}

interface LineOptions {
  maxLineBytes?: number;
  keepBlank?: boolean;
}

/** The lines that are not blank, read as they are needed, so the file may be of any size. */
export function readLines(path: string, options: LineOptions = {}): AsyncGenerator<Line> {
  return decodeLines(chunksOf(path), path, options);
}

/** As `readText`, for bytes that are already in memory. */
export function decodeText(bytes: Uint8Array, source: string): string {
  const splitter = new LineSplitter(source, Number.POSITIVE_INFINITY);
  return [...splitter.push(bytes), ...splitter.end()].map((line) => line.text).join("\n");
}

/** As `readLines`, for any stream of bytes. */
export async function* decodeLines(
  chunks: Chunks,
  source: string,
  { maxLineBytes = 64 * MiB, keepBlank = false }: LineOptions = {},
): AsyncGenerator<Line> {
  const splitter = new LineSplitter(source, maxLineBytes);
  for await (const chunk of chunks) {
    for (const line of splitter.push(chunk)) if (keepBlank || line.text.trim() !== "") yield line;
  }
  for (const line of splitter.end()) if (keepBlank || line.text.trim() !== "") yield line;
}

/** Says in a user's words why `path` could not be opened or read. */
export function unreadable(path: string, error: unknown): InputError {
  const code = codeOf(error);
  if (code === "ENOENT" || code === "ENOTDIR") return new InputError(`${path} does not exist`);
  if (code === "EISDIR") return new InputError(`${path} is a folder, not a file`);
  return new InputError(`cannot read ${path}: ${code === "EACCES" ? "permission denied" : messageOf(error)}`);
}

async function* chunksOf(path: string): AsyncGenerator<Uint8Array> {
  try {
    yield* createReadStream(path, { highWaterMark: MiB / 4 });
  } catch (error) {
    throw unreadable(path, error);
  }
}
