import { asRows, type Rows } from "../../kernels/index.js";

/** A caching allocator. Touching a new page for the first time costs far more than computing on it. */
export class BufferPool {
  /** The most bytes that were allocated at once. */
  peakBytes = 0;
  private bytes = 0;
  private readonly free = new Map<number, ArrayBufferLike[]>();

  /** The matrix is not cleared. */
  allocate(rows: number, cols: number): Rows {
    const bytes = rows * cols * Float32Array.BYTES_PER_ELEMENT;
    this.bytes += bytes;
    this.peakBytes = Math.max(this.peakBytes, this.bytes);
    const capacity = 2 ** Math.ceil(Math.log2(Math.max(bytes, 64)));
    const buffer = this.free.get(capacity)?.pop() ?? new ArrayBuffer(capacity);
    return asRows(new Float32Array(buffer, 0, rows * cols), rows, cols);
  }

  zeros(rows: number, cols: number): Rows {
    const matrix = this.allocate(rows, cols);
    matrix.data.fill(0);
    return matrix;
  }

  release({ data }: Rows): void {
    this.bytes -= data.byteLength;
    const free = this.free.get(data.buffer.byteLength);
    if (free) free.push(data.buffer);
    else this.free.set(data.buffer.byteLength, [data.buffer]);
  }
}

export type BufferAllocator = Pick<BufferPool, "allocate" | "zeros" | "release">;

/** Buffers that are freed together, such as the activations that a layer saves for its backward pass. */
export class BufferScope implements BufferAllocator {
  private readonly buffers = new Set<Rows>();

  constructor(private readonly pool: BufferPool) {}

  allocate(rows: number, cols: number): Rows {
    return this.track(this.pool.allocate(rows, cols));
  }

  zeros(rows: number, cols: number): Rows {
    return this.track(this.pool.zeros(rows, cols));
  }

  release(matrix: Rows): void {
    if (this.buffers.delete(matrix)) this.pool.release(matrix);
  }

  close(): void {
    for (const matrix of this.buffers) this.release(matrix);
  }

  private track(matrix: Rows): Rows {
    this.buffers.add(matrix);
    return matrix;
  }
}
