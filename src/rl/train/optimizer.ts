import type { ProcessGroup } from "../../distributed/collective/types.js";
import { evenPart, lengthOf, type Span } from "../../distributed/reshard/placement.js";
import { asRows, newMatrix, type Rows } from "../../kernels/index.js";
import type { Moments } from "../../kernels/kernels.js";
import { rowsBetween } from "../../kernels/workspace.js";
import { range } from "../../support/collections.js";
import type { LayerContext } from "./layers/context.js";
import type { Parameter } from "./parameter.js";

export interface AdamSettings {
  beta1: number;
  beta2: number;
  epsilon: number;
  /** Decoupled, as in AdamW. */
  weightDecay: number;
  /**
   * Each replica keeps the state of only its share of the rows, and is sent those rows of every gradient. Otherwise each
   * keeps all, and they reconcile once in a step.
   */
  sharded: boolean;
}

export const adamDefaults: AdamSettings = { beta1: 0.9, beta2: 0.999, epsilon: 1e-8, weightDecay: 0, sharded: false };

/** `master` is the weights before they are rounded to their stored width. */
export const stateNames = ["master", "first", "second"] as const;
export type StateName = (typeof stateNames)[number];

export interface ParameterState extends Record<StateName, Rows> {
  /** The rows of the parameter that this is the state of. */
  rows: Span;
}

/**
 * Adam accumulation (Zhang et al., arXiv 2305.19982). A micro-batch's gradient g is folded into the moments as soon as
 * it exists, so none is kept: m gains Σg as in Adam, but v gains Σg² instead of (Σg)².
 */
export class AdamA {
  readonly states = new Map<Parameter, ParameterState>();
  /** The replicas that each fold their own gradients into whole moments: M in the paper's section 3.3. */
  private readonly copies: number;

  constructor(
    private readonly context: LayerContext,
    private readonly replicas: ProcessGroup,
    parameters: readonly Parameter[],
    private readonly settings: AdamSettings,
  ) {
    this.copies = settings.sharded ? 1 : replicas.size;
    for (const parameter of parameters) {
      const rows = this.rowsOf(parameter.values, replicas.rank);
      const zeros = (): Rows => newMatrix("f32", lengthOf(rows), parameter.values.cols);
      this.states.set(parameter, { rows, master: zeros(), first: zeros(), second: zeros() });
    }
  }

  begin(): void {
    for (const { first, second } of this.states.values()) {
      this.scale(first, this.settings.beta1);
      this.scale(second, this.settings.beta2 * this.copies);
    }
  }

  /** `gradient` is that of one micro-batch's term of the step's loss. */
  async fold(parameter: Parameter, gradient: Rows): Promise<void> {
    const { kernels, gradients } = this.context;
    const { beta1, beta2 } = this.settings;
    const state = this.states.get(parameter) as ParameterState;
    // The paper's g is a term of one replica's mean, which is `copies` times a term of the mean over all.
    const fold = ({ data }: Rows): void =>
      kernels.foldMoments(data, (1 - beta1) * this.copies, (1 - beta2) * this.copies ** 2, momentsOf(state));
    if (this.copies === this.replicas.size) return fold(gradient);

    const terms = range(this.replicas.size).map(() => gradients.allocate(lengthOf(state.rows), gradient.cols));
    await this.replicas.allToAll(
      this.sharesOf(gradient),
      terms.map(({ data }) => data),
    );
    for (const term of terms) {
      fold(term);
      gradients.release(term);
    }
  }

  /** Takes update number `step`, from 1. `round` writes a parameter's rows from their master copy. */
  async update(
    step: number,
    learningRate: number,
    round: (parameter: Parameter, state: ParameterState) => void,
  ): Promise<void> {
    const { beta1, beta2, epsilon, weightDecay } = this.settings;
    const correction = Math.sqrt(1 - beta2 ** step);
    const stepSize = (learningRate * correction) / (1 - beta1 ** step);
    for (const [parameter, state] of this.states) {
      if (this.copies > 1) {
        await this.replicas.allReduce(state.first.data);
        await this.replicas.allReduce(state.second.data);
        this.scale(state.first, 1 / this.copies);
        this.scale(state.second, 1 / this.copies ** 2);
      }
      const keep = 1 - learningRate * weightDecay;
      this.context.kernels.adamStep(state.master.data, momentsOf(state), stepSize, epsilon * correction, keep);
      round(parameter, state);
      if (this.copies === this.replicas.size) continue;
      await this.replicas.allGather(rowsBetween(parameter.values, ...state.rows).data, this.sharesOf(parameter.values));
    }
  }

  private rowsOf({ rows }: Rows, replica: number): Span {
    return this.settings.sharded ? evenPart(rows, this.replicas.size, replica) : [0, rows];
  }

  private sharesOf(matrix: Rows): Float32Array[] {
    return range(this.replicas.size).map((replica) => rowsBetween(matrix, ...this.rowsOf(matrix, replica)).data);
  }

  private scale({ data }: Rows, factor: number): void {
    this.context.kernels.scaleRows(asRows(data, 1, data.length), Float32Array.of(factor));
  }
}

function momentsOf({ first, second }: ParameterState): Moments {
  return { first: first.data, second: second.data };
}
