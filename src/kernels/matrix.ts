/** The typed array that holds each element type. The 16-bit floats are held as their bits. */
interface Storage {
  f32: Float32Array;
  bf16: Uint16Array;
  f16: Uint16Array;
  i8: Int8Array;
}

export type DType = keyof Storage;
export type FloatType = Exclude<DType, "i8">;
export type Elements<T extends DType = DType> = Storage[T];

/** A row-major view: element (r, c) is `data[r * stride + c]`. */
export interface Matrix<T extends DType = DType> {
  readonly dtype: T;
  readonly data: Elements<T>;
  readonly rows: number;
  readonly cols: number;
  /** Elements from one row to the next. An input may have 0, which repeats one row. */
  readonly stride: number;
  /** For `i8`: element (r, c) stands for its integer times `scales[r]`. */
  readonly scales?: Float32Array;
}

/** Activations: one float32 row per token. */
export type Rows = Matrix<"f32">;

const arrays = { f32: Float32Array, bf16: Uint16Array, f16: Uint16Array, i8: Int8Array };

export function bytesPerElement(dtype: DType): number {
  return arrays[dtype].BYTES_PER_ELEMENT;
}

/** A dense view into an arena. `byteOffset` is a multiple of the element size; a multiple of 64 is fastest. */
export function viewMatrix<T extends DType>(
  dtype: T,
  buffer: ArrayBufferLike,
  byteOffset: number,
  rows: number,
  cols: number,
): Matrix<T> {
  const data = new arrays[dtype](buffer as ArrayBuffer, byteOffset, rows * cols) as Elements<T>;
  return { dtype, data, rows, cols, stride: cols };
}

type Shape = Pick<Matrix, "dtype" | "rows" | "cols">;

const cacheLines = (bytes: number): number => Math.ceil(bytes / 64) * 64;

/** The room that `placeMatrix` takes, which is a multiple of 64. */
export function matrixBytes({ dtype, rows, cols }: Shape): number {
  const scales = dtype === "i8" ? rows * Float32Array.BYTES_PER_ELEMENT : 0;
  return cacheLines(rows * cols * bytesPerElement(dtype)) + cacheLines(scales);
}

/** A dense view into an arena, followed for `i8` by its scales. */
export function placeMatrix({ dtype, rows, cols }: Shape, buffer: ArrayBufferLike, byteOffset: number): Matrix {
  const matrix = viewMatrix(dtype, buffer, byteOffset, rows, cols);
  if (dtype !== "i8") return matrix;
  return { ...matrix, scales: new Float32Array(buffer, byteOffset + cacheLines(rows * cols), rows) };
}

/** A matrix of zeros in memory of its own. */
export function newMatrix<T extends DType>(dtype: T, rows: number, cols: number): Matrix<T> {
  const matrix = viewMatrix(dtype, new ArrayBuffer(rows * cols * bytesPerElement(dtype)), 0, rows, cols);
  return dtype === "i8" ? { ...matrix, scales: new Float32Array(rows) } : matrix;
}

/** The start of `data` as dense rows. */
export function asRows(data: Float32Array, rows: number, cols: number): Rows {
  return { dtype: "f32", data, rows, cols, stride: cols };
}

/** The rows from `top` up to `bottom`, and of them the columns from `left` up to `right`. */
export function sliceMatrix<T extends DType>(
  matrix: Matrix<T>,
  top: number,
  bottom: number,
  left: number,
  right: number,
): Matrix<T> {
  const { dtype, stride, scales } = matrix;
  if (top === 0 && left === 0 && bottom === matrix.rows && right === matrix.cols) return matrix;
  checkRange("rows", top, bottom, matrix.rows);
  checkRange("columns", left, right, matrix.cols);
  const data = matrix.data.subarray(top * stride + left) as Elements<T>;
  const slice = { dtype, data, rows: bottom - top, cols: right - left, stride };
  return scales ? { ...slice, scales: scales.subarray(top, bottom) } : slice;
}

export function sliceRows<T extends DType>(matrix: Matrix<T>, start: number, end: number): Matrix<T> {
  return sliceMatrix(matrix, start, end, 0, matrix.cols);
}

export function sliceColumns<T extends DType>(matrix: Matrix<T>, start: number, end: number): Matrix<T> {
  return sliceMatrix(matrix, 0, matrix.rows, start, end);
}

/** The same view of what lies `bytes` further on in its buffer, which must hold any scales too. */
export function shiftMatrix({ dtype, data, rows, cols, stride, scales }: Matrix, bytes: number): Matrix {
  const buffer = data.buffer as ArrayBuffer;
  const shifted = { dtype, data: new arrays[dtype](buffer, data.byteOffset + bytes, data.length), rows, cols, stride };
  return scales ? { ...shifted, scales: new Float32Array(buffer, scales.byteOffset + bytes, scales.length) } : shifted;
}

export function rowOf<T extends DType>(matrix: Matrix<T>, row: number): Elements<T> {
  const start = row * matrix.stride;
  return matrix.data.subarray(start, start + matrix.cols) as Elements<T>;
}

function checkRange(what: string, start: number, end: number, size: number): void {
  if (!(start >= 0 && start <= end && end <= size)) {
    throw new RangeError(`${what} ${start} to ${end} are not within the matrix's ${size}`);
  }
}
