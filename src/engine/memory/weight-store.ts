import { createHash } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { type Box, lengthOf } from "../../distributed/reshard/placement.js";
import type { ShardStore } from "../../distributed/reshard/reshard.js";
import type { TransferPacing } from "../../distributed/reshard/tensor-transfer.js";
import {
  loadKernels,
  type Matrix,
  newMatrix,
  placeMatrix,
  sliceColumns,
  sliceMatrix,
  sliceRows,
} from "../../kernels/index.js";
import { transposeKeyBlocks } from "../../model/layers/mla.js";
import type { ParallelConfig } from "../../model/layouts.js";
import { Checkpoint, type CheckpointTensor } from "../../model/loader/checkpoint.js";
import { type TensorRole, type TensorSpec, tensorName } from "../../model/tensor-specs.js";
import { at } from "../../support/collections.js";
import { heldType, type ModelInfo } from "../config.js";
import { byStage, type PackedShard, packStage, stageOf } from "./stages.js";

/** Where the shards and spare slots lie in a stage, by role and then by expert. Stages that are alike share one. */
interface StageMap {
  places: Map<TensorRole, PackedShard[]>;
  bytes: number;
}

type TensorKey = Pick<TensorSpec, "role" | "layer" | "expert">;

/** One rank's weights in one layout, as views into its arena. Views are made on demand, so a store is cheap. */
export class WeightStore implements ShardStore {
  /** How often `copyTo` has overwritten this store. Each time, the expert copies in its spare slots are lost. */
  overwrites = 0;
  private readonly maps: StageMap[];

  constructor(
    private readonly arena: Float32Array,
    private readonly model: ModelInfo,
    private readonly parallel: ParallelConfig,
    rank: number,
    readonly stageOffsets: number[],
  ) {
    this.maps = byStage(model, (tensors) => {
      const { shards, spares, bytes } = packStage(model.config, parallel, rank, tensors);
      const places = new Map<TensorRole, PackedShard[]>();
      for (const shard of [...shards, ...spares]) {
        const { role, expert = 0 } = shard.tensor;
        const byExpert = places.get(role) ?? [];
        byExpert[expert] = shard;
        places.set(role, byExpert);
      }
      return { places, bytes };
    });
  }

  /** Spare slots are addressed as experts past the last one. */
  matrix(key: TensorKey): Matrix {
    return this.shard(key).matrix;
  }

  views(name: string, { rows, cols }: Box): Matrix[] {
    const { box, matrix } = this.shard(tensorNamed(this.model, name));
    const [top, left] = [box.rows[0], box.cols[0]];
    return [sliceMatrix(matrix, rows[0] - top, rows[1] - top, cols[0] - left, cols[1] - left)];
  }

  /** Reads this rank's shards from a checkpoint. It yields after each, so that steps can run meanwhile. */
  async read(modelPath: string, turn?: TransferPacing["turn"]): Promise<void> {
    const checkpoint = await Checkpoint.open(modelPath);
    try {
      for (const tensor of this.held()) {
        const { box, matrix } = this.shard(tensor);
        const [rows, columns] = [box.rows, box.cols].map(([start, end]) => ({ start, end }));
        if (matrix.dtype === "i8") quantise(checkpoint, tensor.name, box, matrix);
        else checkpoint.read(tensor.name, matrix.data, { rows, columns });
        const { latent } = checkpoint.config;
        if (latent && tensor.role === "latentExpansion") transposeKeyBlocks(matrix, latent);
        await nextTurn();
        await turn?.();
      }
    } finally {
      checkpoint.close();
    }
  }

  /**
   * Copies the shards to `target`, last stage first, so `target` may overlap them if it is further from the arena's
   * end.
   */
  copyTo(target: WeightStore): void {
    for (let stage = this.maps.length - 1; stage >= 0; stage--) target.bytesOf(stage).set(this.bytesOf(stage));
    target.overwrites++;
  }

  /** The SHA-256 of each shard. */
  digests(): Record<string, string> {
    const digest = ({ data, scales }: Matrix): string =>
      createHash("sha256")
        .update(data)
        .update(scales ?? "")
        .digest("hex");
    return Object.fromEntries(this.held().map((tensor) => [tensor.name, digest(this.matrix(tensor))]));
  }

  private held(): TensorSpec[] {
    return this.model.tensors.filter((tensor) => this.placeOf(tensor));
  }

  private placeOf(key: TensorKey): PackedShard | undefined {
    return at(this.maps, stageOf(this.model.config, key)).places.get(key.role)?.[key.expert ?? 0];
  }

  private shard(key: TensorKey): { box: Box; matrix: Matrix } {
    const { role, layer, expert } = key;
    const place = this.placeOf(key);
    if (!place) throw new RangeError(`this rank holds nothing of ${tensorName(role, layer, expert)}`);
    const { tensor, box, offset } = place;
    const shape = { dtype: heldType(tensor, this.parallel), rows: lengthOf(box.rows), cols: lengthOf(box.cols) };
    const start = this.startOf(stageOf(this.model.config, key));
    return { box, matrix: placeMatrix(shape, this.arena.buffer, start + offset) };
  }

  private startOf(stage: number): number {
    return this.arena.byteOffset + at(this.stageOffsets, stage);
  }

  private bytesOf(stage: number): Uint8Array {
    return new Uint8Array(this.arena.buffer, this.startOf(stage), at(this.maps, stage).bytes);
  }
}

const byName = new WeakMap<ModelInfo, Map<string, CheckpointTensor>>();

function tensorNamed(model: ModelInfo, name: string): CheckpointTensor {
  if (!byName.has(model)) byName.set(model, new Map(model.tensors.map((tensor) => [tensor.name, tensor])));
  const tensor = byName.get(model)?.get(name);
  if (!tensor) throw new RangeError(`the model has no ${name}`);
  return tensor;
}

const quantisedAtOnce = 2 ** 18;

/** A row's scale is that of the whole row, whatever part of it a rank holds, so every layout has the same integers. */
function quantise(checkpoint: Checkpoint, name: string, box: Box, target: Matrix): void {
  if (target.cols === 0) return;
  const kernels = loadKernels();
  const { dtype, columns } = checkpoint.tensor(name);
  const step = Math.min(target.rows, Math.ceil(quantisedAtOnce / columns));
  const [stored, rounded] = [newMatrix(dtype, step, columns), newMatrix("i8", step, columns)];
  for (let row = 0; row < target.rows; row += step) {
    const count = Math.min(step, target.rows - row);
    checkpoint.read(name, stored.data, { rows: { start: box.rows[0] + row, end: box.rows[0] + row + count } });
    kernels.copy(sliceRows(stored, 0, count), sliceRows(rounded, 0, count));
    kernels.copy(sliceColumns(sliceRows(rounded, 0, count), ...box.cols), sliceRows(target, row, row + count));
  }
}
