import type { ProcessGroup } from "../../distributed/collective/process-group.js";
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
  /** The decay is decoupled, as in AdamW. */
  weightDecay: number;
  /**
   * Each data-parallel rank keeps the state of only its share of the rows, as in ZeRO, and is sent those rows of every
   * gradient. Otherwise each keeps all of the state, and the moments are all-reduced once in a step.
   */
  sharded: boolean;
}

export const adamDefaults: AdamSettings = { beta1: 0.9, beta2: 0.999, epsilon: 1e-8, weightDecay: 0, sharded: false };

/** The float32 master weights, and Adam's first and second moments. */
export const stateNames = ["master", "first", "second"] as const;
export type StateName = (typeof stateNames)[number];

export interface ParameterState extends Record<StateName, Rows> {
  /** The rows of the parameter that this state covers. */
  rows: Span;
}

/**
 * Adam accumulation (Zhang et al., arXiv 2305.19982). A micro-batch's gradient g is added into the moments as soon as
 * it exists, so no gradient buffer is kept: m gains Σg as in Adam, but v gains Σg² instead of (Σg)².
 */
export class AdamA {
  readonly states = new Map<Parameter, ParameterState>();
  /** How many replicas accumulate their own gradients into a full copy of the moments: M in the paper's section 3.3. */
  private readonly copies: number;

  constructor(
    private readonly context: LayerContext,
    private readonly dpGroup: ProcessGroup,
    parameters: readonly Parameter[],
    private readonly settings: AdamSettings,
  ) {
    this.copies = settings.sharded ? 1 : dpGroup.size;
    for (const parameter of parameters) {
      const rows = this.rowsOf(parameter.values, dpGroup.rank);
      const zeros = (): Rows => newMatrix("f32", lengthOf(rows), parameter.values.cols);
      this.states.set(parameter, { rows, master: zeros(), first: zeros(), second: zeros() });
    }
  }

  /** Starts a step, in the place of `zero_grad`. */
  decayMoments(): void {
    for (const { first, second } of this.states.values()) {
      this.scale(first, this.settings.beta1);
      this.scale(second, this.settings.beta2 * this.copies);
    }
  }

  /** Adds the gradient of one micro-batch's term of the loss into the moments. */
  async accumulate(parameter: Parameter, gradient: Rows): Promise<void> {
    const { kernels, gradients } = this.context;
    const { beta1, beta2 } = this.settings;
    const state = this.states.get(parameter) as ParameterState;
    // The paper's g is a term of one replica's mean, which is `copies` times a term of the mean over all.
    const accumulate = ({ data }: Rows): void =>
      kernels.foldMoments(data, (1 - beta1) * this.copies, (1 - beta2) * this.copies ** 2, momentsOf(state));
    if (this.copies === this.dpGroup.size) return accumulate(gradient);

    const terms = range(this.dpGroup.size).map(() => gradients.allocate(lengthOf(state.rows), gradient.cols));
    await this.dpGroup.allToAll(
      this.shardsOf(gradient),
      terms.map(({ data }) => data),
    );
    for (const term of terms) {
      accumulate(term);
      gradients.release(term);
    }
  }

  /** `stepNumber` counts from 1. `copyToModel` writes a parameter's rows from their master weights. */
  async step(
    stepNumber: number,
    learningRate: number,
    copyToModel: (parameter: Parameter, state: ParameterState) => void,
  ): Promise<void> {
    const { beta1, beta2, epsilon, weightDecay } = this.settings;
    const correction = Math.sqrt(1 - beta2 ** stepNumber);
    const stepSize = (learningRate * correction) / (1 - beta1 ** stepNumber);
    for (const [parameter, state] of this.states) {
      if (this.copies > 1) {
        await this.dpGroup.allReduce(state.first.data);
        await this.dpGroup.allReduce(state.second.data);
        this.scale(state.first, 1 / this.copies);
        this.scale(state.second, 1 / this.copies ** 2);
      }
      const keep = 1 - learningRate * weightDecay;
      this.context.kernels.adamStep(state.master.data, momentsOf(state), stepSize, epsilon * correction, keep);
      copyToModel(parameter, state);
      if (this.copies === this.dpGroup.size) continue;
      await this.dpGroup.allGather(rowsBetween(parameter.values, ...state.rows).data, this.shardsOf(parameter.values));
    }
  }

  private rowsOf({ rows }: Rows, dpRank: number): Span {
    return this.settings.sharded ? evenPart(rows, this.dpGroup.size, dpRank) : [0, rows];
  }

  private shardsOf(matrix: Rows): Float32Array[] {
    return range(this.dpGroup.size).map((dpRank) => rowsBetween(matrix, ...this.rowsOf(matrix, dpRank)).data);
  }

  private scale({ data }: Rows, factor: number): void {
    this.context.kernels.scaleRows(asRows(data, 1, data.length), Float32Array.of(factor));
  }
}

function momentsOf({ first, second }: ParameterState): Moments {
  return { first: first.data, second: second.data };
}
