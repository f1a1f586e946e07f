import { createHash } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Checkpoint } from "../../model/checkpoint.js";
import type { Grid } from "../../parallel/layouts.js";
import { type Box, lengthOf, relativeTo } from "../../parallel/placement.js";
import type { ShardStore } from "../../parallel/reshard.js";
import { at } from "../../support/collections.js";
import { type Matrix, sliceColumns, sliceRows, viewMatrix } from "../../tensor/index.js";
import { type Model, packStage, stagesOf } from "../model.js";

/** One rank's weights in one layout, as views into its arena. */
export class WeightStore implements ShardStore {
  private readonly shards = new Map<string, { box: Box; matrix: Matrix }>();
  private readonly stages: Uint8Array[];

  constructor(arena: Float32Array, model: Model, grid: Grid, rank: number, stageOffsets: number[]) {
    this.stages = stagesOf(model).map((tensors, stage) => {
      const start = arena.byteOffset + at(stageOffsets, stage);
      const { shards, bytes } = packStage(model.config, grid, rank, tensors);
      for (const { tensor, box, offset } of shards) {
        const matrix = viewMatrix(tensor.dtype, arena.buffer, start + offset, lengthOf(box.rows), lengthOf(box.cols));
        this.shards.set(tensor.name, { box, matrix });
      }
      return new Uint8Array(arena.buffer, start, bytes);
    });
  }

  matrix(tensor: string): Matrix {
    return this.shard(tensor).matrix;
  }

  views(tensor: string, box: Box): Matrix[] {
    const shard = this.shard(tensor);
    const { rows, cols } = relativeTo(shard.box, box);
    return [sliceColumns(sliceRows(shard.matrix, ...rows), ...cols)];
  }

  async read(checkpoint: Checkpoint): Promise<void> {
    for (const [name, { box, matrix }] of this.shards) {
      const [rows, columns] = [box.rows, box.cols].map(([start, end]) => ({ start, end }));
      checkpoint.read(name, matrix.data, { rows, columns });
      await nextTurn();
    }
  }

  /** Moves the same shards to `target`, which lies further from the arena's end and may overlap this one. */
  slideTo(target: WeightStore): void {
    for (let stage = this.stages.length - 1; stage >= 0; stage--) at(target.stages, stage).set(at(this.stages, stage));
  }

  /** SHA-256 of each shard. */
  digests(): Record<string, string> {
    const digest = ({ data }: Matrix): string => createHash("sha256").update(data).digest("hex");
    return Object.fromEntries([...this.shards].map(([name, { matrix }]) => [name, digest(matrix)]));
  }

  private shard(tensor: string): { box: Box; matrix: Matrix } {
    const shard = this.shards.get(tensor);
    if (!shard) throw new RangeError(`this rank holds nothing of ${tensor}`);
    return shard;
  }
}
