import { isDeepStrictEqual } from "node:util";
import { lengthOf, type Span } from "../../../distributed/reshard/placement.js";
import { at, range, sumOf } from "../../../support/collections.js";
import type { ExpertTensor, KvDescription, RankDescription, ReshardLayout } from "./protocol.js";

/**
 * Where one layout keeps its experts and KV on all devices of a unit. Rank r is device r % devices of node
 * ⌊r / devices⌋. A block pool is the KV that one vLLM scheduler manages: a rank's in `ep`, and a node's in `tp`.
 */
export class BufferMap {
  /** All ranks have these offsets and shapes. They differ only in which experts and heads they hold. */
  readonly tensors: ExpertTensor[];
  readonly kv: KvDescription;
  readonly stageBytes: number;
  readonly ranks: number[];
  readonly pools: number[];
  /** The ranks that slice one expert or one sequence's heads. */
  private readonly slices: number;

  constructor(
    readonly layout: ReshardLayout,
    private readonly descriptions: RankDescription[],
    readonly devices: number,
  ) {
    const shared = ({ tensors, kv, stageBytes }: RankDescription): unknown => ({ tensors, kv, stageBytes });
    const first = at(descriptions, 0);
    if (!descriptions.every((one) => isDeepStrictEqual(shared(one), shared(first)))) {
      throw new Error(`the ranks of ${layout} have not all laid out their memory alike`);
    }
    ({ tensors: this.tensors, kv: this.kv, stageBytes: this.stageBytes } = first);
    this.slices = layout === "tp" ? devices : 1;
    this.ranks = range(descriptions.length);
    this.pools = range(descriptions.length / this.slices);
  }

  /** Without vLLM's null block. */
  get usableBlocks(): number {
    return this.kv.shape[0] - 1;
  }

  get blockTokens(): number {
    return this.kv.shape[2];
  }

  /** Of one block in one layer on one rank. */
  get blockBytes(): number {
    const [, heads, tokens, content] = this.kv.shape;
    return heads * tokens * content;
  }

  /** From the first byte of a layer's cache to its last. */
  get kvLayerBytes(): number {
    return 1 + sumOf(range(4), (axis) => (at(this.kv.shape, axis) - 1) * at(this.kv.strides, axis));
  }

  /** On the rank that has the most experts. */
  tensorBytes({ groups, inner, unit }: ExpertTensor): number {
    return Math.max(...this.descriptions.map(({ experts }) => lengthOf(experts))) * groups * inner * unit;
  }

  expertsOf(rank: number): Span {
    return at(this.descriptions, rank).experts;
  }

  innerOf(rank: number, { inner }: ExpertTensor): Span {
    const start = (rank % this.slices) * inner;
    return [start, start + inner];
  }

  /** With fewer KV heads than slices, neighbouring ranks hold copies of one head. */
  headsOf(rank: number): Span {
    const start = Math.floor(((rank % this.slices) * this.kv.modelHeads) / this.slices);
    return [start, start + this.kv.shape[1]];
  }

  ranksOf(pool: number): number[] {
    return range(this.slices).map((slice) => pool * this.slices + slice);
  }

  nodeOf(pool: number): number {
    return Math.floor((pool * this.slices) / this.devices);
  }

  /** Throws unless this layout's bytes are a rearrangement of those of `ep`. */
  checkSlices(ep: BufferMap): void {
    const whole = this.tensors.map(({ groups, inner, unit }) => [groups, inner * this.slices, unit]);
    const inEp = ep.tensors.map(({ groups, inner, unit }) => [groups, inner, unit]);
    if (!isDeepStrictEqual(whole, inEp)) {
      throw new Error(`the expert back end pads or packs its weights differently in ep and ${this.layout}`);
    }
    const formatOf = ({ format, offsets, shape: [, , tokens, content] }: KvDescription): string =>
      `${format} with ${offsets.length} layers and blocks of ${tokens} × ${content} bytes`;
    if (formatOf(this.kv) !== formatOf(ep.kv)) {
      throw new Error(`the KV cache is ${formatOf(ep.kv)} in ep, and ${formatOf(this.kv)} in ${this.layout}`);
    }
    for (const { kv, slices, layout } of [this, ep]) {
      if (kv.shape[1] !== Math.ceil(kv.modelHeads / slices)) {
        throw new Error(`the attention back end of ${layout} does not keep its KV cache by head`);
      }
    }
  }
}
