import { bytesPerElement, type FloatType } from "../../tensor/matrix.js";

/** A file is the header's length as 8 little-endian bytes, the header as JSON, and then the tensors' bytes. */
export const lengthBytes = 8;

export const dtypeNames: Record<FloatType, string> = { f32: "F32", bf16: "BF16", f16: "F16" };

export interface TensorHeader {
  name: string;
  dtype: FloatType;
  shape: number[];
}

export function byteLengthOf({ dtype, shape }: Omit<TensorHeader, "name">): number {
  return shape.reduce((product, size) => product * size, bytesPerElement(dtype));
}
