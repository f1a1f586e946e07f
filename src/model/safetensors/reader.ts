import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { z } from "zod";
import { InputError } from "../../support/errors.js";
import { parseJson, unreadable } from "../../support/text.js";
import type { FloatType } from "../../tensor/matrix.js";
import { conform, refuseLfsPointer } from "../folder.js";
import { byteLengthOf, dtypeNames, lengthBytes, type TensorHeader } from "./format.js";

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
  /** Of the tensor's first byte, from the start of the file. */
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
  /** Empty if the file was opened with `anyType`, which is for checkpoints that only an outside engine can run. */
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
      const { __metadata__, ...entries } = conform(parseJson(header.toString(), source), headerSchema, source);
      this.metadata = __metadata__ ?? {};
      this.entries = Object.entries(entries).map(([name, { dtype, shape, data_offsets: offsets }]) => {
        return {
          name,
          dtype,
          shape,
          position: lengthBytes + header.length + offsets[0],
          bytes: offsets[1] - offsets[0],
        };
      });
      this.tensors = anyType ? [] : this.entries.map((entry) => this.tensorOf(entry));
      this.checkCoverage(lengthBytes + header.length, fileBytes);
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

  private tensorOf({ name, dtype, shape, position, bytes }: HeaderEntry): StoredTensor {
    const tensor = { name, dtype: this.dtypeOf(name, dtype), shape, position, file: this };
    if (byteLengthOf(tensor) === bytes) return tensor;
    throw this.damaged(`${name} has ${bytes} bytes, which does not fit ${dtype} [${shape.join(", ")}]`);
  }

  private dtypeOf(name: string, stored: string): FloatType {
    const dtype = (Object.keys(dtypeNames) as FloatType[]).find((candidate) => dtypeNames[candidate] === stored);
    if (dtype) return dtype;
    const supported = Object.values(dtypeNames).join(", ");
    throw new InputError(`${this.path}: ${name} is stored as ${stored}; the supported types are ${supported}`);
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
