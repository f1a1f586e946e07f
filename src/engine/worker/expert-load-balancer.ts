import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { type ExpertCopy, isSameCopy, planExpertCopies, rankLoads } from "../../distributed/eplb.js";
import type { Box, Shard } from "../../distributed/reshard/placement.js";
import { planTransfers } from "../../distributed/reshard/plan-transfers.js";
import { reshard } from "../../distributed/reshard/reshard.js";
import type { Expert, Kernels, Matrix } from "../../kernels/index.js";
import type { MoeConfig } from "../../model/config.js";
import type { ExpertParallelGroup } from "../../model/layers/model-shard.js";
import { tensorName } from "../../model/tensor-specs.js";
import { at, range, sumOf } from "../../support/collections.js";
import { expertRoles } from "../config.js";
import type { WeightStore } from "../memory/weight-store.js";

interface ExpertLoadBalancerOptions {
  kernels: Kernels;
  moe: MoeConfig;
  hiddenSize: number;
  weights: WeightStore;
  devices: number;
  /** The rank that owns each expert. */
  owners: number[];
  /** How many copies each rank has room for in each layer. */
  slots: number;
  maxTokens: number;
  join(purpose: string, bulk?: boolean): ProcessGroup;
}

interface Layer {
  index: number;
  /** Rows that this rank has routed to each expert since the layer was last reviewed. */
  rows: Float32Array;
  /** Rows that its experts have computed in total. */
  computed: number;
  copies: ExpertCopy[];
  /** The experts that this rank can compute, indexed by id. */
  held: (Expert | undefined)[];
}

/** One layer is reviewed in this many steps, so a step waits for at most one layer's copies. */
const reviewSteps = 4;
/** With this many rows for each rank, chance moves a rank's load by about 4%. */
const minRowsPerRank = 512;
/** Copies change only if that takes this fraction off the busiest rank. */
const minGain = 0.08;
/** Its multiples spread evenly over [0, 1), so even a few rows divide among an expert's copies by their shares. */
const goldenRatio = (Math.sqrt(5) - 1) / 2;

/**
 * Expert-parallel load balancing (EPLB): copies hot experts to idle ranks, and says which rank computes each routed
 * row. All ranks see the same sums in the same step, so they reach the same plan. An owner keeps its expert, so a
 * switch need not know of copies.
 */
export class ExpertLoadBalancer implements ExpertParallelGroup {
  readonly group: ProcessGroup;
  readonly maxTokens: number;
  private readonly link: ProcessGroup | undefined;
  private readonly layers = new Map<number, Layer>();
  private steps = 0;
  private overwrites = 0;

  constructor(private readonly options: ExpertLoadBalancerOptions) {
    const { moe, slots, join } = options;
    this.group = join("experts");
    this.link = slots > 0 ? join("copies", true) : undefined;
    this.maxTokens = options.maxTokens;
    for (const index of moe.layers) {
      this.layers.set(index, { index, rows: new Float32Array(moe.experts), computed: 0, copies: [], held: [] });
    }
    this.forgetCopies();
  }

  /** The copies that this rank holds, in all layers. */
  get copies(): number {
    return sumOf(this.layers.values(), ({ copies }) => copies.filter(({ rank }) => rank === this.group.rank).length);
  }

  /** The rows that this rank has computed, for each layer with experts. */
  get computedRows(): number[] {
    return [...this.layers.values()].map(({ computed }) => computed);
  }

  computed(layer: number, rows: number): void {
    this.layer(layer).computed += rows;
  }

  held(layer: number): readonly (Expert | undefined)[] {
    return this.layer(layer).held;
  }

  assign(layer: number, ids: Int32Array): Int32Array {
    const { rows, copies } = this.layer(layer);
    return ids.map((expert) => {
      const turn = at(rows, expert);
      rows[expert] = turn + 1;
      let point = (turn * goldenRatio + this.group.rank / this.group.size) % 1;
      for (const copy of copies) {
        if (copy.expert === expert) point -= copy.share;
        if (point < 0) return copy.rank;
      }
      return at(this.options.owners, expert);
    });
  }

  /** Runs a step, and beside it any expert copies that a review calls for. The copies end with the step. */
  async rebalanceDuring<T>(step: () => Promise<T>): Promise<T> {
    const { link, options } = this;
    // A weight update voids the copies. It comes between the same two steps on every rank, so all forget them together.
    if (this.overwrites !== options.weights.overwrites) this.forgetCopies();
    if (!link || ++this.steps % reviewSteps !== 0) return step();
    const { layers } = options.moe;
    const layer = this.layer(at(layers, (this.steps / reviewSteps) % layers.length));
    const planned = await this.review(layer);
    if (!planned) return step();
    const isHeld = (copy: ExpertCopy): boolean => layer.copies.some((old) => isSameCopy(old, copy));
    const fresh = planned.filter((copy) => !isHeld(copy));
    this.use(layer, planned.filter(isHeld));
    const [result] = await Promise.all([step(), this.fetch(link, layer.index, fresh)]);
    this.use(layer, planned);
    return result;
  }

  private forgetCopies(): void {
    this.overwrites = this.options.weights.overwrites;
    for (const layer of this.layers.values()) this.use(layer, []);
  }

  private async review(layer: Layer): Promise<ExpertCopy[] | undefined> {
    const rows = layer.rows.slice();
    await this.group.allReduce(rows);
    const load = { ranks: this.group.size, owners: this.options.owners, rows };
    if (sumOf(rows, (count) => count) < minRowsPerRank * load.ranks) return undefined;
    layer.rows.fill(0);
    const planned = planExpertCopies(load, this.options.slots, layer.copies);
    const busiest = (copies: ExpertCopy[]): number => Math.max(...rankLoads(load, copies));
    return busiest(planned) < (1 - minGain) * busiest(layer.copies) ? planned : undefined;
  }

  private use(layer: Layer, copies: ExpertCopy[]): void {
    const { moe, owners, weights } = this.options;
    const { rank } = this.group;
    layer.copies = copies;
    layer.held = range(moe.experts).map((expert) => {
      const copy = copies.find((other) => isSameCopy(other, { expert, rank }));
      if (!copy && owners[expert] !== rank) return undefined;
      const place = copy ? moe.experts + copy.slot : expert;
      const [gate, up, down] = expertRoles.map((role) => weights.matrix({ role, layer: layer.index, expert: place }));
      return { gate, up, down } as Expert;
    });
  }

  private async fetch(link: ProcessGroup, layer: number, copies: ExpertCopy[]): Promise<void> {
    const { kernels, moe, hiddenSize, owners, weights, devices } = this.options;
    const [from, to] = [new Map<string, Shard[]>(), new Map<string, Shard[]>()];
    const slots = new Map<string, Matrix[]>();
    for (const { expert, rank, slot } of copies) {
      for (const role of expertRoles) {
        const name = tensorName(role, layer, expert);
        const [rows, cols] = role === "expertDown" ? [hiddenSize, moe.expertWidth] : [moe.expertWidth, hiddenSize];
        const box: Box = { rows: [0, rows], cols: [0, cols] };
        from.set(name, [{ rank: at(owners, expert), box }]);
        to.set(name, [...(to.get(name) ?? []), { rank, box }]);
        if (rank === link.rank) slots.set(name, [weights.matrix({ role, layer, expert: moe.experts + slot })]);
      }
    }
    // An expert moves whole, so a transfer's box is all of its slot.
    const target = { views: (name: string): Matrix[] => slots.get(name) ?? [] };
    const stages = [planTransfers(from, to, { devices })];
    // Closing the link is what stops these transfers: none of them is local.
    await reshard({ link, kernels, source: weights, target, stages, signal: new AbortController().signal });
  }

  private layer(index: number): Layer {
    const layer = this.layers.get(index);
    if (!layer) throw new RangeError(`layer ${index} has no experts`);
    return layer;
  }
}
