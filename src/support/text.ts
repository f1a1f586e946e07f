import { isUtf8 } from "node:buffer";
import { createReadStream } from "node:fs";
import { codeOf, InputError, messageOf } from "./errors.js";

const MiB = 2 ** 20;

/** A line without its ending. The first line of a file is number 1. */
export interface Line {
  number: number;
  text: string;
}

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

const lineFeed = 0x0a;
const carriageReturn = 0x0d;
/** Enough of a file to tell its encoding. */
const sniffedBytes = 256;

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

/** With no byte-order mark, UTF-16 shows by the zero half of each ASCII character; other text has no zero byte. */
function encodingOf(head: Buffer, source: string): Encoding {
  const start = head.toString("hex", 0, 4);
  if (/^(fffe0000|0000feff|..000000|000000..)$/.test(start)) {
    throw new InputError(`${source} is UTF-32 or is not text; save it as UTF-8`);
  }
  if (start.startsWith("1f8b")) throw new InputError(`${source} is compressed with gzip; unpack it first`);
  if (start.startsWith("fffe")) return "utf-16le";
  if (start.startsWith("feff")) return "utf-16be";
  const sample = head.subarray(0, sniffedBytes);
  const zerosAt = (parity: number): number => sample.filter((byte, index) => byte === 0 && index % 2 === parity).length;
  const excess = zerosAt(1) - zerosAt(0);
  if (Math.abs(excess) * 16 <= sample.length) return "utf-8";
  return excess > 0 ? "utf-16le" : "utf-16be";
}

/** Cuts bytes into lines before decoding them, so that an error knows its line. */
class LineSplitter {
  private encoding: Encoding | undefined;
  /** Bytes not yet searched for a line ending: the start of the file, or half of a UTF-16 unit. */
  private unseen: Buffer = Buffer.alloc(0);
  private parts: Buffer[] = [];
  private partBytes = 0;
  private afterCarriageReturn = false;
  private number = 1;

  constructor(
    private readonly source: string,
    private readonly maxLineBytes: number,
  ) {}

  *push(chunk: Uint8Array): Generator<Line> {
    this.unseen = Buffer.concat([this.unseen, chunk]);
    if (this.encoding || this.unseen.length >= sniffedBytes) yield* this.split();
  }

  *end(): Generator<Line> {
    yield* this.split();
    this.keep(this.unseen);
    yield this.takeLine();
  }

  private *split(): Generator<Line> {
    this.encoding ??= encodingOf(this.unseen, this.source);
    const width = this.encoding === "utf-8" ? 1 : 2;
    const bytes = this.unseen.subarray(0, this.unseen.length - (this.unseen.length % width));
    this.unseen = this.unseen.subarray(bytes.length);
    let start = 0;
    for (let at = this.nextEnding(bytes, 0); at < bytes.length; at = this.nextEnding(bytes, start)) {
      const isLineFeed = bytes[this.encoding === "utf-16be" ? at + 1 : at] === lineFeed;
      this.keep(bytes.subarray(start, at));
      if (!(isLineFeed && this.afterCarriageReturn && this.partBytes === 0)) yield this.takeLine();
      this.afterCarriageReturn = !isLineFeed;
      start = at + width;
    }
    this.keep(bytes.subarray(start));
  }

  private nextEnding(bytes: Buffer, from: number): number {
    let at = from;
    if (this.encoding === "utf-8") {
      while (at < bytes.length && bytes[at] !== lineFeed && bytes[at] !== carriageReturn) at++;
      return at;
    }
    for (; at < bytes.length; at += 2) {
      const unit = this.encoding === "utf-16le" ? bytes.readUInt16LE(at) : bytes.readUInt16BE(at);
      if (unit === lineFeed || unit === carriageReturn) break;
    }
    return at;
  }

  private keep(part: Buffer): void {
    if (part.length === 0) return;
    this.parts.push(part);
    this.partBytes += part.length;
    if (this.partBytes > this.maxLineBytes) throw this.fault(`is longer than the limit of ${this.maxLineBytes} bytes`);
  }

  private takeLine(): Line {
    const text = this.decode(Buffer.concat(this.parts));
    if (text.includes("\0")) throw this.fault("has a zero byte, so this is not a text file; save it as UTF-8 text");
    this.parts = [];
    this.partBytes = 0;
    // Files joined with `cat` have a byte-order mark at the start of later lines too.
    return { number: this.number++, text: text.replace(/^\uFEFF+/, "") };
  }

  private decode(bytes: Buffer): string {
    if (this.encoding === "utf-8") {
      if (!isUtf8(bytes)) throw this.fault("is not valid UTF-8; save the file as UTF-8");
      return bytes.toString();
    }
    try {
      return new TextDecoder(this.encoding, { fatal: true }).decode(bytes);
    } catch {
      throw this.fault("is not valid UTF-16; save the file as UTF-8");
    }
  }

  private fault(problem: string): InputError {
    return new InputError(`${this.source} line ${this.number} ${problem}`);
  }
}
