import { createHash } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Checkpoint } from "../../model/checkpoint.js";
import { transposeKeyBlocks } from "../../model/forward/latent.js";
import type { Pace } from "../../parallel/courier.js";
import type { Grid } from "../../parallel/layouts.js";
import { type Box, lengthOf } from "../../parallel/placement.js";
import type { ShardStore } from "../../parallel/reshard.js";
import { at } from "../../support/collections.js";
import {
  loadKernels,
  type Matrix,
  newMatrix,
  placeMatrix,
  sliceColumns,
  sliceMatrix,
  sliceRows,
} from "../../tensor/index.js";
import { heldType, type Model, type PackedShard, packStage, stagesOf } from "../model.js";

/** One rank's weights in one layout, as views into its arena. */
export class WeightStore implements ShardStore {
  /** How often `slideTo` has written over it. What its spare slots held is lost each time. */
  overwrites = 0;
  private readonly shards = new Map<string, { box: Box; matrix: Matrix }>();
  private readonly spares = new Map<string, { box: Box; matrix: Matrix }>();
  private readonly stages: Uint8Array[];

  constructor(arena: Float32Array, model: Model, grid: Grid, rank: number, stageOffsets: number[]) {
    this.stages = stagesOf(model).map((tensors, stage) => {
      const start = arena.byteOffset + at(stageOffsets, stage);
      const { shards, spares, bytes } = packStage(model.config, grid, rank, tensors);
      const view = ({ tensor, box, offset }: PackedShard): { box: Box; matrix: Matrix } => {
        const shape = { dtype: heldType(tensor, grid), rows: lengthOf(box.rows), cols: lengthOf(box.cols) };
        return { box, matrix: placeMatrix(shape, arena.buffer, start + offset) };
      };
      for (const shard of shards) this.shards.set(shard.tensor.name, view(shard));
      for (const spare of spares) this.spares.set(spare.tensor.name, view(spare));
      return new Uint8Array(arena.buffer, start, bytes);
    });
  }

  matrix(tensor: string): Matrix {
    return this.shard(tensor).matrix;
  }

  views(tensor: string, { rows, cols }: Box): Matrix[] {
    const { box, matrix } = this.shard(tensor);
    const [top, left] = [box.rows[0], box.cols[0]];
    return [sliceMatrix(matrix, rows[0] - top, rows[1] - top, cols[0] - left, cols[1] - left)];
  }

  async read(checkpoint: Checkpoint, turn?: Pace["turn"]): Promise<void> {
    for (const [name, { box, matrix }] of this.shards) {
      const [rows, columns] = [box.rows, box.cols].map(([start, end]) => ({ start, end }));
      if (matrix.dtype === "i8") quantise(checkpoint, name, box, matrix);
      else checkpoint.read(name, matrix.data, { rows, columns });
      const { latent } = checkpoint.config;
      if (latent && checkpoint.tensor(name).role === "latentExpansion") transposeKeyBlocks(matrix, latent);
      await nextTurn();
      await turn?.();
    }
  }

  /** Moves the same shards to `target`, which lies further from the arena's end and may overlap this one. */
  slideTo(target: WeightStore): void {
    for (let stage = this.stages.length - 1; stage >= 0; stage--) at(target.stages, stage).set(at(this.stages, stage));
    target.overwrites++;
  }

  /** SHA-256 of each shard. */
  digests(): Record<string, string> {
    const digest = ({ data, scales }: Matrix): string =>
      createHash("sha256")
        .update(data)
        .update(scales ?? "")
        .digest("hex");
    return Object.fromEntries([...this.shards].map(([name, { matrix }]) => [name, digest(matrix)]));
  }

  private shard(tensor: string): { box: Box; matrix: Matrix } {
    const shard = this.shards.get(tensor) ?? this.spares.get(tensor);
    if (!shard) throw new RangeError(`this rank holds nothing of ${tensor}`);
    return shard;
  }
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
