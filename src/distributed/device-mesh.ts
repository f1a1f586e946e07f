import type { Kernels } from "../kernels/index.js";
import { range } from "../support/collections.js";
import type { ProcessGroup } from "./collective/process-group.js";
import { evenPart, type Span } from "./reshard/placement.js";
import { TensorTransfer } from "./reshard/tensor-transfer.js";

/**
 * A rank's shard of a feed-forward block, E_x F_yz in the notation of Pope et al., "Efficiently Scaling Transformer
 * Inference": `x` neighbouring ranks divide the hidden width, and the groups of `x` divide the inner width.
 */
export function ffnShardOf(
  ranks: number,
  x: number,
  rank: number,
  hidden: number,
  inner: number,
): { hidden: Span; inner: Span } {
  return { hidden: evenPart(hidden, x, rank % x), inner: evenPart(inner, ranks / x, Math.floor(rank / x)) };
}

/**
 * The tensor-parallel ranks of a node and the process groups among them, like torch's `DeviceMesh`. A group is created
 * when it is first asked for.
 */
export class DeviceMesh {
  readonly all: ProcessGroup;
  private readonly groups = new Map<string, ProcessGroup>();
  private readonly transfers = new Map<number, TensorTransfer>();

  constructor(
    private readonly kernels: Kernels,
    ranks: number,
    /** Over how many ranks the hidden width of a feed-forward block is cut. */
    readonly hiddenWays: number,
    private readonly newGroup: (purpose: string, members: number[]) => ProcessGroup,
  ) {
    this.all = newGroup("slices", range(ranks));
  }

  /** Seen as rows of `ways` neighbouring ranks, the group of this rank's row. */
  along(ways: number, purpose = "along"): ProcessGroup {
    const first = this.all.rank - (this.all.rank % ways);
    return this.group(`${purpose}-${ways}`, ways, (index) => first + index);
  }

  /** Seen as rows of `ways` neighbouring ranks, the group of this rank's column. */
  across(ways: number): ProcessGroup {
    return this.group(`across-${ways}`, this.all.size / ways, (index) => index * ways + (this.all.rank % ways));
  }

  /** Moves weights within this rank's row. They have a group of their own, so that activations can move meanwhile. */
  weights(ways: number): { rank: number; transfer: TensorTransfer } {
    const group = this.along(ways, "weights");
    const transfer = this.transfers.get(ways) ?? new TensorTransfer(group, this.kernels);
    this.transfers.set(ways, transfer);
    return { rank: group.rank, transfer };
  }

  private group(purpose: string, size: number, member: (index: number) => number): ProcessGroup {
    const group = this.groups.get(purpose) ?? this.newGroup(purpose, range(size).map(member));
    this.groups.set(purpose, group);
    return group;
  }
}
