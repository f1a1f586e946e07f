import { randomUUID } from "node:crypto";
import { open, rename, rm, writeFile } from "node:fs/promises";
import { byteLengthOf, dtypeNames, lengthBytes, type TensorHeader } from "./format.js";

export interface TensorSource extends TensorHeader {
  /** The tensor's bytes, in order. Each chunk is written before the next is asked for, so a buffer may be reused. */
  chunks(): Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
}

/** Writes one chunk at a time. The file appears whole or not at all. */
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
