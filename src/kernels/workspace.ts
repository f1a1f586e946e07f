import { sumOf } from "../support/collections.js";
import { asRows, type Rows } from "./matrix.js";
import { allocateArena } from "./memory.js";

/** Activation buffers by name. They only grow, so a step allocates nothing once sizes have settled. */
export class Workspace {
  private readonly buffers = new Map<string, Float32Array>();

  get bytes(): number {
    return sumOf(this.buffers.values(), ({ byteLength }) => byteLength);
  }

  /** The buffer of that name. It is not cleared, so it holds whatever its last user left. */
  rows(name: string, rows: number, cols: number): Rows {
    let buffer = this.buffers.get(name);
    if (!buffer || buffer.length < rows * cols) {
      const floats = Math.max(rows * cols, 2 * (buffer?.length ?? 0));
      const memory = allocateArena(floats * Float32Array.BYTES_PER_ELEMENT);
      buffer = new Float32Array(memory.buffer, memory.byteOffset, floats);
      this.buffers.set(name, buffer);
    }
    return asRows(buffer.subarray(0, rows * cols), rows, cols);
  }
}

/** Rows `start` up to `end` of a dense matrix, with `data` cut to exactly those. */
export function rowsBetween({ data, cols }: Rows, start: number, end: number): Rows {
  return asRows(data.subarray(start * cols, end * cols), end - start, cols);
}
