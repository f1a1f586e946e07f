import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { Placement, Shard } from "../../distributed/reshard/placement.js";
import type { ShardStore } from "../../distributed/reshard/reshard.js";
import { sliceTile } from "../../distributed/tiles.js";
import { type FloatType, type Matrix, newMatrix, type Rows, sliceRows, viewMatrix } from "../../kernels/index.js";
import type { Checkpoint } from "../../model/loader/checkpoint.js";
import { at, groupBy } from "../../support/collections.js";
import type { LayerContext } from "./layers/context.js";
import type { ParameterState, StateName } from "./optimizer.js";
import { type Parameter, type ParameterSlice, slicesIn } from "./parameter.js";

export type StateKind = "weights" | StateName;

/**
 * One rank's weights and optimizer state, as boxes of the checkpoint's tensors, like Megatron's `sharded_state_dict`.
 * Checkpoints and weight sync read it. It is valid only between steps.
 */
export class ShardedStateDict {
  constructor(
    readonly context: LayerContext,
    readonly model: Pick<Checkpoint, "config" | "tensor" | "tensors">,
    private readonly states: ReadonlyMap<Parameter, ParameterState>,
  ) {}

  dtypeOf(kind: StateKind, tensor: string): FloatType {
    return kind === "weights" ? this.model.tensor(tensor).dtype : "f32";
  }

  read(kind: StateKind, source: Checkpoint): void {
    for (const { tensor, box, view } of this.slicesOf(kind)) {
      const [rows, columns] = [box.rows, box.cols].map(([start, end]) => ({ start, end }));
      this.fill(view, source.tensor(tensor).dtype, (stored) => source.read(tensor, stored.data, { rows, columns }));
    }
  }

  /** Rounds the master weights to the checkpoint's dtype, so that the trainer and the service run the same policy. */
  copyMasterToModel(parameter: Parameter, { rows, master }: ParameterState): void {
    const targets = slicesIn(parameter, sliceRows(parameter.values, ...rows), rows);
    for (const [index, { tensor, view }] of slicesIn(parameter, master, rows).entries()) {
      const dtype = this.dtypeOf("weights", tensor);
      this.fill(at(targets, index).view, dtype, (stored) => this.context.kernels.copy(view, stored));
    }
  }

  /** The shards, for the resharder to read. Weights come out in the checkpoint's dtype. */
  store(kind: StateKind): ShardStore {
    const byTensor = new Map(this.slicesOf(kind).map((slice) => [slice.tensor, slice]));
    return {
      views: (tensor, box): Matrix[] => {
        const slice = byTensor.get(tensor);
        if (!slice) throw new RangeError(`this rank holds nothing of ${tensor}`);
        const view = sliceTile(slice.view, slice.box, box);
        const dtype = this.dtypeOf(kind, tensor);
        if (dtype === "f32") return [view];
        const stored = newMatrix(dtype, view.rows, view.cols);
        this.context.kernels.copy(view, stored);
        return [stored];
      },
    };
  }

  /** Gathers which shards each rank of the trainer holds. */
  async placement(kind: StateKind, world: ProcessGroup): Promise<Placement> {
    const own = this.slicesOf(kind).map(({ tensor, box }): ParameterSlice => ({ tensor, box }));
    const held = await world.allGatherJson(own);
    const shards = held.flatMap((slices, rank) => slices.map((slice) => ({ ...slice, rank })));
    const byTensor = [...groupBy(shards, ({ tensor }) => tensor)];
    return new Map(byTensor.map(([tensor, all]) => [tensor, all.map(({ rank, box }): Shard => ({ rank, box }))]));
  }

  private slicesOf(kind: StateKind): (ParameterSlice & { view: Rows })[] {
    if (kind === "weights") return this.context.parameters.flatMap((one) => slicesIn(one, one.values));
    return [...this.states].flatMap(([parameter, state]) => slicesIn(parameter, state[kind], state.rows));
  }

  /** Fills `target` with what `write` puts into a temporary matrix of type `dtype`. */
  private fill(target: Rows, dtype: FloatType, write: (stored: Matrix) => void): void {
    const buffer = this.context.weights.allocate(target.rows, target.cols);
    const stored = viewMatrix(dtype, buffer.data.buffer, 0, target.rows, target.cols);
    write(stored);
    this.context.kernels.copy(stored, target);
    this.context.weights.release(buffer);
  }
}
