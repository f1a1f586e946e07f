import type { Kernels } from "../kernels/index.js";
import { range } from "../support/collections.js";
import type { ProcessGroup } from "./collective/types.js";
import { evenPart, type Span } from "./reshard/placement.js";
import { TensorTransfer } from "./reshard/tensor-transfer.js";

/**
 * A rank's slice of a feed-forward block, E_x F_yz in the notation of Pope et al., "Efficiently Scaling Transformer
 * Inference": `x` neighbouring ranks divide the hidden width, and the runs of them divide the inner width.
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

/** The ranks that slice a layer, and the groups within them. A group is joined when it is first asked for. */
export class DeviceMesh {
  readonly all: ProcessGroup;
  private readonly groups = new Map<string, ProcessGroup>();
  private readonly couriers = new Map<number, TensorTransfer>();

  constructor(
    private readonly kernels: Kernels,
    ranks: number,
    /** Over how many ranks the hidden width of a feed-forward block is cut. */
    readonly hiddenWays: number,
    private readonly join: (purpose: string, members: number[]) => ProcessGroup,
  ) {
    this.all = join("slices", range(ranks));
  }

  /** This rank's run of `ways` neighbours. */
  along(ways: number, purpose = "along"): ProcessGroup {
    const first = this.all.rank - (this.all.rank % ways);
    return this.group(`${purpose}-${ways}`, ways, (index) => first + index);
  }

  /** The ranks that have this one's place in each run of `ways`. */
  across(ways: number): ProcessGroup {
    return this.group(`across-${ways}`, this.all.size / ways, (index) => index * ways + (this.all.rank % ways));
  }

  /** Weights travel apart from activations, so that both can be under way at once. */
  weights(ways: number): { rank: number; courier: TensorTransfer } {
    const group = this.along(ways, "weights");
    const courier = this.couriers.get(ways) ?? new TensorTransfer(group, this.kernels);
    this.couriers.set(ways, courier);
    return { rank: group.rank, courier };
  }

  private group(purpose: string, size: number, member: (index: number) => number): ProcessGroup {
    const group = this.groups.get(purpose) ?? this.join(purpose, range(size).map(member));
    this.groups.set(purpose, group);
    return group;
  }
}
