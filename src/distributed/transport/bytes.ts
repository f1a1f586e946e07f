import { at } from "../../support/collections.js";

/** Bytes in one piece, or in several that count as their concatenation. */
export type Payload = ArrayBufferView | readonly ArrayBufferView[];

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

/** Allocates a buffer of its own, without zeroing it. */
export function allocateBytes(length: number): Uint8Array {
  return bytesOf(Buffer.allocUnsafeSlow(length));
}

export function copyBytes(source: Uint8Array, target: Uint8Array, offset: number): void {
  // On shared memory, `set` copies by words if both sides are aligned alike, and else by bytes. `fill` is a memcpy.
  const alike = (target.byteOffset + offset - source.byteOffset) % 8 === 0;
  if (source.length < (alike ? 8192 : 256)) target.set(source, offset);
  else Buffer.from(target.buffer, target.byteOffset + offset, source.length).fill(source);
}

/** Copies `parts` end to end into `target`, from `offset` on. */
export function gatherBytes(parts: readonly Uint8Array[], target: Uint8Array, offset = 0): Uint8Array {
  let end = offset;
  for (const part of parts) {
    copyBytes(part, target, end);
    end += part.length;
  }
  return target;
}

/** Fills `parts` one after another from `source`. */
export function scatterBytes(source: Uint8Array, parts: readonly Uint8Array[]): void {
  let start = 0;
  for (const part of parts) {
    copyBytes(source.subarray(start, start + part.length), part, 0);
    start += part.length;
  }
}

/** A scatter-gather list: the pieces of a payload, addressed as one run of bytes. */
export class ScatterList {
  readonly length: number = 0;
  private readonly pieces: Uint8Array[];
  private readonly starts: number[] = [];

  constructor(payload: Payload) {
    this.pieces = ArrayBuffer.isView(payload) ? [bytesOf(payload)] : payload.map(bytesOf);
    for (const piece of this.pieces) {
      this.starts.push(this.length);
      this.length += piece.length;
    }
  }

  /** Views of `length` bytes from `offset` on, none of them empty. */
  slice(offset: number, length: number): Uint8Array[] {
    const views: Uint8Array[] = [];
    for (let index = this.pieceAt(offset), done = 0; done < length; index++) {
      const start = offset + done - at(this.starts, index);
      const view = at(this.pieces, index).subarray(start, start + length - done);
      if (view.length > 0) views.push(view);
      done += view.length;
    }
    return views;
  }

  /** Up to `length` bytes of the first piece. */
  head(length: number): Uint8Array {
    return this.pieces[0]?.subarray(0, length) ?? new Uint8Array(0);
  }

  private pieceAt(offset: number): number {
    let low = 0;
    for (let high = this.starts.length - 1; low < high; ) {
      const middle = (low + high + 1) >> 1;
      if (at(this.starts, middle) <= offset) low = middle;
      else high = middle - 1;
    }
    return low;
  }
}
