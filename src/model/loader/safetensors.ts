import { randomUUID } from "node:crypto";
import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { open, rename, rm, writeFile } from "node:fs/promises";
import { z } from "zod";
import { bytesPerElement, type FloatType } from "../../kernels/matrix.js";
import { numel } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { parseJson, unreadable } from "../../support/text.js";
import { parseWithSchema, refuseLfsPointer } from "./folder.js";

/** A file is the header's length as 8 little-endian bytes, the header as JSON, and then the tensors' bytes. */
const lengthBytes = 8;

const dtypeNames: Record<FloatType, string> = { f32: "F32", bf16: "BF16", f16: "F16" };

interface TensorHeader {
  name: string;
  dtype: FloatType;
  shape: number[];
}

function byteLengthOf({ dtype, shape }: Omit<TensorHeader, "name">): number {
  return numel(shape) * bytesPerElement(dtype);
}

/** The limit that the format's reference implementation sets. */
const maxHeaderBytes = 100_000_000;
/** `readSync` takes a 32-bit length. */
const maxReadBytes = 2 ** 30;

const size = z.int().nonnegative();
const headerSchema = z
  .object({ __metadata__: z.record(z.string(), z.string()).nullish() })
  .catchall(z.object({ dtype: z.string(), shape: z.array(size), data_offsets: z.tuple([size, size]) }));

export interface StoredTensor extends TensorHeader {
  file: SafetensorsFile;
  /** The offset of the tensor's first byte from the start of the file. */
  position: number;
}

/** A tensor as the header lists it, with the format's own name for its type. */
export interface HeaderEntry {
  name: string;
  dtype: string;
  shape: number[];
  position: number;
  bytes: number;
}

/** An open safetensors file whose header has been checked against its size. */
export class SafetensorsFile {
  readonly entries: HeaderEntry[];
  /** Empty if the file was opened with `anyType`, which is for checkpoints that only vLLM or SGLang can run. */
  readonly tensors: StoredTensor[];
  readonly metadata: Record<string, string>;
  private descriptor: number | undefined;

  constructor(
    readonly path: string,
    { anyType = false } = {},
  ) {
    try {
      this.descriptor = openSync(path, "r");
      const fileBytes = fstatSync(this.descriptor).size;
      const header = this.readHeader(fileBytes);
      const source = `the header of ${path}`;
      const { __metadata__, ...entries } = parseWithSchema(parseJson(header.toString(), source), headerSchema, source);
      this.metadata = __metadata__ ?? {};
      const dataStart = lengthBytes + header.length;
      this.entries = Object.entries(entries).map(([name, { dtype, shape, data_offsets: offsets }]) => {
        return { name, dtype, shape, position: dataStart + offsets[0], bytes: offsets[1] - offsets[0] };
      });
      this.tensors = anyType ? [] : this.entries.map((entry) => this.tensorOf(entry));
      this.checkCoverage(dataStart, fileBytes);
    } catch (error) {
      this.close();
      throw error instanceof InputError ? error : unreadable(path, error);
    }
  }

  /** Fills `target` with the bytes at `position`. */
  read(target: Uint8Array, position: number): void {
    if (this.descriptor === undefined) throw new Error(`${this.path} is closed`);
    for (let done = 0; done < target.length; ) {
      const count = readSync(
        this.descriptor,
        target,
        done,
        Math.min(target.length - done, maxReadBytes),
        position + done,
      );
      if (count === 0) throw new InputError(`${this.path} was truncated while it was being read`);
      done += count;
    }
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }

  private readHeader(fileBytes: number): Buffer {
    const start = Buffer.alloc(Math.min(fileBytes, 64));
    this.read(start, 0);
    refuseLfsPointer(start.toString(), this.path);
    if (fileBytes < lengthBytes) throw this.truncated(fileBytes, lengthBytes);
    const length = Number(start.readBigUInt64LE());
    if (length > maxHeaderBytes) {
      throw this.damaged(`its header claims ${length} bytes, and the limit is ${maxHeaderBytes}`);
    }
    if (lengthBytes + length > fileBytes) throw this.truncated(fileBytes, lengthBytes + length);
    const header = Buffer.alloc(length);
    this.read(header, lengthBytes);
    return header;
  }

  private tensorOf({ name, dtype: stored, shape, position, bytes }: HeaderEntry): StoredTensor {
    const dtype = (Object.keys(dtypeNames) as FloatType[]).find((candidate) => dtypeNames[candidate] === stored);
    if (!dtype) {
      const supported = Object.values(dtypeNames).join(", ");
      throw new InputError(`${this.path}: ${name} is stored as ${stored}; the supported types are ${supported}`);
    }
    if (byteLengthOf({ dtype, shape }) === bytes) return { name, dtype, shape, position, file: this };
    throw this.damaged(`${name} has ${bytes} bytes, which does not fit ${stored} [${shape.join(", ")}]`);
  }

  /** The format has the tensors fill the rest of the file, with no gap and no overlap. */
  private checkCoverage(dataStart: number, fileBytes: number): void {
    let end = dataStart;
    for (const { name, position, bytes } of this.entries.toSorted(
      (a, b) => a.position - b.position || a.bytes - b.bytes,
    )) {
      if (position !== end) throw this.damaged(`${name} does not start where the tensor before it ends`);
      end += bytes;
    }
    if (end > fileBytes) throw this.truncated(fileBytes, end);
    if (end < fileBytes) throw this.damaged(`${fileBytes - end} bytes follow its last tensor`);
  }

  private truncated(fileBytes: number, needed: number): InputError {
    return new InputError(
      `${this.path} is truncated: it has ${fileBytes} bytes and needs at least ${needed}; copy or download it again`,
    );
  }

  private damaged(problem: string): InputError {
    return new InputError(`${this.path} is not a valid safetensors file: ${problem}`);
  }
}

export interface TensorSource extends TensorHeader {
  /** The tensor's bytes, in order. Each chunk is written before the next is asked for, so a buffer may be reused. */
  chunks(): Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
}

/** Writes a safetensors file one chunk at a time. The file appears whole or not at all. */
export async function writeSafetensors(
  path: string,
  tensors: TensorSource[],
  metadata: Record<string, string> = {},
): Promise<void> {
  const draft = `${path}.${randomUUID()}.partial`;
  const file = await open(draft, "wx");
  try {
    await writeFile(file, contentOf(tensors, metadata));
    await file.sync();
    await rename(draft, path);
  } finally {
    await file.close();
    await rm(draft, { force: true });
  }
}

async function* contentOf(tensors: TensorSource[], metadata: Record<string, string>): AsyncGenerator<Uint8Array> {
  yield headerOf(tensors, metadata);
  for (const tensor of tensors) {
    let written = 0;
    for await (const chunk of tensor.chunks()) {
      written += chunk.length;
      yield chunk;
    }
    const needed = byteLengthOf(tensor);
    if (written !== needed) throw new Error(`${tensor.name} gave ${written} bytes, and its shape needs ${needed}`);
  }
}

function headerOf(tensors: TensorHeader[], metadata: Record<string, string>): Buffer {
  // Transformers 4 refuses a file whose metadata does not name a framework.
  const entries = new Map<string, unknown>([["__metadata__", { format: "pt", ...metadata }]]);
  let offset = 0;
  for (const tensor of tensors) {
    if (entries.has(tensor.name)) throw new Error(`${tensor.name} is given twice`);
    const end = offset + byteLengthOf(tensor);
    entries.set(tensor.name, { dtype: dtypeNames[tensor.dtype], shape: tensor.shape, data_offsets: [offset, end] });
    offset = end;
  }
  const json = JSON.stringify(Object.fromEntries(entries));
  // Spaces pad the header so that the tensors start on a multiple of 8, for readers that map the file.
  const length = Math.ceil(Buffer.byteLength(json) / 8) * 8;
  const header = Buffer.alloc(lengthBytes + length, " ");
  header.writeBigUInt64LE(BigInt(length));
  header.write(json, lengthBytes);
  return header;
}
