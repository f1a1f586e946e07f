import { asRows, type Rows } from "../../kernels/index.js";

/** Reuses memory, since a page costs far more to touch for the first time than to compute on. */
export class BufferPool {
  /** The most that was ever out on loan at once. */
  peakBytes = 0;
  private bytes = 0;
  private readonly spare = new Map<number, ArrayBufferLike[]>();

  /** Holds whatever its last user left. */
  allocate(rows: number, cols: number): Rows {
    const bytes = rows * cols * Float32Array.BYTES_PER_ELEMENT;
    this.bytes += bytes;
    this.peakBytes = Math.max(this.peakBytes, this.bytes);
    const capacity = 2 ** Math.ceil(Math.log2(Math.max(bytes, 64)));
    const buffer = this.spare.get(capacity)?.pop() ?? new ArrayBuffer(capacity);
    return asRows(new Float32Array(buffer, 0, rows * cols), rows, cols);
  }

  zeros(rows: number, cols: number): Rows {
    const matrix = this.allocate(rows, cols);
    matrix.data.fill(0);
    return matrix;
  }

  release({ data }: Rows): void {
    this.bytes -= data.byteLength;
    const spare = this.spare.get(data.buffer.byteLength);
    if (spare) spare.push(data.buffer);
    else this.spare.set(data.buffer.byteLength, [data.buffer]);
  }
}

export type BufferAllocator = Pick<BufferPool, "allocate" | "zeros" | "release">;

/** Loans that end together, such as all that a layer keeps for its backward pass. */
export class BufferScope implements BufferAllocator {
  private readonly loans = new Set<Rows>();

  constructor(private readonly pool: BufferPool) {}

  allocate(rows: number, cols: number): Rows {
    return this.note(this.pool.allocate(rows, cols));
  }

  zeros(rows: number, cols: number): Rows {
    return this.note(this.pool.zeros(rows, cols));
  }

  release(matrix: Rows): void {
    if (this.loans.delete(matrix)) this.pool.release(matrix);
  }

  close(): void {
    for (const matrix of this.loans) this.release(matrix);
  }

  private note(matrix: Rows): Rows {
    this.loans.add(matrix);
    return matrix;
  }
}
