import type { ProcessGroup } from "../../distributed/collective/types.js";
import type { Placement, Shard } from "../../distributed/reshard/placement.js";
import type { ShardStore } from "../../distributed/reshard/reshard.js";
import { sliceTile } from "../../distributed/tiles.js";
import {
  type FloatType,
  type Kernels,
  type Matrix,
  newMatrix,
  type Rows,
  sliceRows,
  viewMatrix,
} from "../../kernels/index.js";
import type { ModelConfig } from "../../model/config.js";
import type { Checkpoint, CheckpointTensor } from "../../model/loader/checkpoint.js";
import { at, groupBy } from "../../support/collections.js";
import type { LayerContext } from "./layers/context.js";
import type { ParameterState, StateName } from "./optimizer.js";
import { type Parameter, type ParameterSlice, slicesIn } from "./parameter.js";

export type StateKind = "weights" | StateName;

/** One rank's weights and optimizer state, as boxes of the checkpoint's tensors. Valid between updates. */
export class ShardedStateDict {
  readonly config: ModelConfig;
  readonly kernels: Kernels;
  readonly tensors: CheckpointTensor[];

  constructor(
    private readonly context: LayerContext,
    private readonly model: Pick<Checkpoint, "tensor" | "tensors">,
    private readonly states: ReadonlyMap<Parameter, ParameterState>,
  ) {
    this.config = context.config;
    this.kernels = context.kernels;
    this.tensors = model.tensors;
  }

  dtypeOf(holding: StateKind, tensor: string): FloatType {
    return holding === "weights" ? this.model.tensor(tensor).dtype : "f32";
  }

  read(holding: StateKind, source: Checkpoint): void {
    for (const { tensor, box, view } of this.slicesOf(holding)) {
      const [rows, columns] = [box.rows, box.cols].map(([start, end]) => ({ start, end }));
      this.fill(view, source.tensor(tensor).dtype, (stored) => source.read(tensor, stored.data, { rows, columns }));
    }
  }

  /** The passes compute with weights as the service will hold them, so that both see one policy. */
  round(parameter: Parameter, { rows, master }: ParameterState): void {
    const targets = slicesIn(parameter, sliceRows(parameter.values, ...rows), rows);
    for (const [index, { tensor, view }] of slicesIn(parameter, master, rows).entries()) {
      this.fill(at(targets, index).view, this.dtypeOf("weights", tensor), (stored) => this.kernels.copy(view, stored));
    }
  }

  /** For the resharder to read from. Weights come out in their stored width. */
  store(holding: StateKind): ShardStore {
    const byTensor = new Map(this.slicesOf(holding).map((slice) => [slice.tensor, slice]));
    return {
      views: (tensor, box): Matrix[] => {
        const slice = byTensor.get(tensor);
        if (!slice) throw new RangeError(`this rank holds nothing of ${tensor}`);
        const view = sliceTile(slice.view, slice.box, box);
        const dtype = this.dtypeOf(holding, tensor);
        if (dtype === "f32") return [view];
        const stored = newMatrix(dtype, view.rows, view.cols);
        this.kernels.copy(view, stored);
        return [stored];
      },
    };
  }

  /** Who holds what, among all ranks of the trainer. */
  async placement(holding: StateKind, world: ProcessGroup): Promise<Placement> {
    const held = await world.allGatherJson(
      this.slicesOf(holding).map(({ tensor, box }): ParameterSlice => ({ tensor, box })),
    );
    const shards = held.flatMap((slices, rank) => slices.map((slice) => ({ ...slice, rank })));
    const byTensor = [...groupBy(shards, ({ tensor }) => tensor)];
    return new Map(byTensor.map(([tensor, all]) => [tensor, all.map(({ rank, box }): Shard => ({ rank, box }))]));
  }

  private slicesOf(holding: StateKind): (ParameterSlice & { view: Rows })[] {
    if (holding === "weights") return this.context.parameters.flatMap((one) => slicesIn(one, one.values));
    return [...this.states].flatMap(([parameter, state]) => slicesIn(parameter, state[holding], state.rows));
  }

  /** Fills `target` with what `write` puts into a matrix of another width. */
  private fill(target: Rows, dtype: FloatType, write: (stored: Matrix) => void): void {
    const loan = this.context.weights.allocate(target.rows, target.cols);
    const stored = viewMatrix(dtype, loan.data.buffer, 0, target.rows, target.cols);
    write(stored);
    this.kernels.copy(stored, target);
    this.context.weights.release(loan);
  }
}
