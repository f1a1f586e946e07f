import { bytesPerElement, type FloatType } from "../../kernels/matrix.js";
import { InputError } from "../../support/errors.js";
import type { ModelConfig } from "../config.js";
import { loadModelConfig } from "../parse-config.js";
import { type TensorSpec, tensorName, tensorSpecsOf } from "../tensor-specs.js";
import { weightFilesOf } from "./folder.js";
import { SafetensorsFile, type StoredTensor } from "./safetensors.js";
import { isUnusedTensor, storageLocationsOf } from "./weight-names.js";

/** From `start` up to, and not including, `end`. */
export interface IndexRange {
  start: number;
  end: number;
}

/** A block of a matrix. An axis that is left out is taken whole. */
export interface TensorBlock {
  rows?: IndexRange;
  columns?: IndexRange;
}

export interface CheckpointTensor extends TensorSpec {
  dtype: FloatType;
}

interface Located {
  tensor: CheckpointTensor;
  stored: StoredTensor;
  /** The offset of the first row from the start of the file. */
  position: number;
}

/** When only some columns are wanted, rows are read this many bytes at a time, so that they stay in the CPU's cache. */
const stagingBytes = 256 * 1024;

/** A model folder whose files hold exactly the tensors that its config calls for. It keeps them open until `close`. */
export class Checkpoint {
  /** Every weight of the model, with the type in which it is stored. */
  readonly tensors: CheckpointTensor[];
  private readonly located = new Map<string, Located>();
  private staging = Buffer.alloc(0);

  static async open(folder: string): Promise<Checkpoint> {
    const config = await loadModelConfig(folder);
    const files: SafetensorsFile[] = [];
    try {
      for (const path of await weightFilesOf(folder)) files.push(new SafetensorsFile(path));
      return new Checkpoint(folder, config, files);
    } catch (error) {
      for (const file of files) file.close();
      throw error;
    }
  }

  private constructor(
    readonly folder: string,
    readonly config: ModelConfig,
    private readonly files: SafetensorsFile[],
  ) {
    const stored = byName(files);
    for (const spec of tensorSpecsOf(config)) this.located.set(spec.name, this.locate(spec, stored));
    this.tensors = [...this.located.values()].map(({ tensor }) => tensor);
    const used = new Set([...this.located.values()].map((located) => located.stored));
    const extra = [...stored.values()].find(
      (tensor) => !used.has(tensor) && !isUnusedTensor(config, tensor, stored) && !this.isRedundant(tensor),
    );
    if (extra) {
      const cause =
        extra.name === tensorName("head")
          ? "differs from the embedding although tie_word_embeddings is true"
          : "is not part of the model that config.json describes";
      throw new InputError(`${extra.file.path} holds ${extra.name}, which ${cause}`);
    }
  }

  tensor(name: string): CheckpointTensor {
    return this.find(name).tensor;
  }

  /** Copies a block of a tensor to the start of `target`, row after row with no padding, in its stored type. */
  read(name: string, target: ArrayBufferView, block: TensorBlock = {}): void {
    const { tensor, stored, position } = this.find(name);
    const rows = within(block.rows, tensor.rows, `rows of ${name}`);
    const columns = within(block.columns, tensor.columns, `columns of ${name}`);
    const width = bytesPerElement(tensor.dtype);
    const rowBytes = tensor.columns * width;
    const keptBytes = (columns.end - columns.start) * width;
    const rowCount = rows.end - rows.start;
    if (target.byteLength < rowCount * keptBytes) {
      throw new RangeError(
        `a block of ${name} needs ${rowCount * keptBytes} bytes; the target has ${target.byteLength}`,
      );
    }
    const bytes = new Uint8Array(target.buffer, target.byteOffset, rowCount * keptBytes);
    const first = position + rows.start * rowBytes + columns.start * width;
    if (keptBytes === rowBytes) stored.file.read(bytes, first);
    else if (bytes.length > 0) this.gather(stored.file, bytes, first, keptBytes, rowBytes);
  }

  close(): void {
    for (const file of this.files) file.close();
  }

  /** Fills `target` with runs of `runBytes` that lie `strideBytes` apart in the file. */
  private gather(
    file: SafetensorsFile,
    target: Uint8Array,
    first: number,
    runBytes: number,
    strideBytes: number,
  ): void {
    const runs = target.length / runBytes;
    const runsPerRead = Math.ceil(stagingBytes / strideBytes);
    if (this.staging.length < runsPerRead * strideBytes) this.staging = Buffer.alloc(runsPerRead * strideBytes);
    for (let done = 0; done < runs; done += runsPerRead) {
      const count = Math.min(runsPerRead, runs - done);
      file.read(this.staging.subarray(0, (count - 1) * strideBytes + runBytes), first + done * strideBytes);
      // Packing first leaves one copy into the target. Each copy has a high fixed cost when that is shared memory.
      for (let run = 1; run < count; run++) {
        this.staging.copyWithin(run * runBytes, run * strideBytes, run * strideBytes + runBytes);
      }
      target.set(this.staging.subarray(0, count * runBytes), done * runBytes);
    }
  }

  private find(name: string): Located {
    const located = this.located.get(name);
    if (!located) throw new RangeError(`${name} is not a weight of the model in ${this.folder}`);
    return located;
  }

  private locate(spec: TensorSpec, candidates: Map<string, StoredTensor>): Located {
    const locations = storageLocationsOf(this.config, spec);
    for (const { name, shape, firstRow } of locations) {
      const stored = candidates.get(name);
      if (!stored) continue;
      if (stored.shape.join() !== shape.join()) {
        const shapes = `has shape [${stored.shape.join(", ")}], but config.json calls for [${shape.join(", ")}]`;
        throw new InputError(`${stored.file.path}: ${name} ${shapes}`);
      }
      const position = stored.position + firstRow * spec.columns * bytesPerElement(stored.dtype);
      return { tensor: { ...spec, dtype: stored.dtype }, stored, position };
    }
    throw new InputError(`the weights in ${this.folder} lack ${locations[0].name}, which config.json calls for`);
  }

  /** Some tied checkpoints store the embedding again as the head. A few rows tell a copy from a head trained apart. */
  private isRedundant(extra: StoredTensor): boolean {
    if (extra.name !== tensorName("head")) return false;
    const { tensor, stored } = this.find(tensorName("embedding"));
    if (extra.dtype !== stored.dtype || extra.shape.join() !== stored.shape.join()) return false;
    const rowBytes = tensor.columns * bytesPerElement(tensor.dtype);
    const rowOf = ({ file, position }: StoredTensor, row: number): Buffer => {
      const bytes = Buffer.alloc(rowBytes);
      file.read(bytes, position + row * rowBytes);
      return bytes;
    };
    return [0, tensor.rows >> 1, tensor.rows - 1].every((row) => rowOf(extra, row).equals(rowOf(stored, row)));
  }
}

function byName(files: SafetensorsFile[]): Map<string, StoredTensor> {
  const tensors = new Map<string, StoredTensor>();
  for (const tensor of files.flatMap((file) => file.tensors)) {
    const twin = tensors.get(tensor.name);
    if (twin) throw new InputError(`${tensor.name} is in both ${twin.file.path} and ${tensor.file.path}`);
    tensors.set(tensor.name, tensor);
  }
  return tensors;
}

function within(span: IndexRange | undefined, size: number, what: string): IndexRange {
  const { start, end } = span ?? { start: 0, end: size };
  if (Number.isInteger(start) && Number.isInteger(end) && start >= 0 && start <= end && end <= size)
    return { start, end };
  throw new RangeError(`${start}..${end} is outside the ${size} ${what}`);
}
