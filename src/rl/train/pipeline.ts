import type { Box, Shard } from "../../distributed/reshard/placement.js";
import { Redistributor, shapeOfBox, shardsOfTiling, type Tiling } from "../../distributed/tiles.js";
import type { Rows } from "../../kernels/index.js";
import { at, range, sumOf } from "../../support/collections.js";
import { BufferScope } from "./buffer-pool.js";
import type { BackwardFn, GradientSink, LayerContext } from "./layers/context.js";
import { buildDecoderLayer, type LayerForward } from "./layers/decoder.js";
import { LmHeadWithLoss, VocabParallelEmbedding, vocabularyTiling } from "./layers/embedding.js";
import { type MicroBatch, packSamples } from "./micro-batch.js";
import type { ParallelState } from "./parallel-state.js";
import type { Parameter } from "./parameter.js";
import type { TrainingPlan } from "./plan.js";

export interface StepInputs {
  batches: MicroBatch[];
  temperature: number;
  emit: GradientSink;
  /** For each micro-batch. A rank writes only those that it computes. */
  logprobs: Float32Array[];
}

/** A micro-batch between its two passes. */
interface InFlightMicroBatch {
  batch: MicroBatch;
  hidden: Rows;
  backwards: BackwardFn[];
}

/** A matrix that passes between stages, which may have different tensor degrees. */
interface StageTensor {
  kind: "hidden" | "gradient" | "tied";
  tiling(ways: number): Tiling;
}

/** One rank's part of a pipeline stage. */
export class PipelineStage {
  /** Those that this stage updates. A head that is tied to another stage's embedding is not among them. */
  readonly parameters: Parameter[];
  private readonly embedding?: VocabParallelEmbedding;
  private readonly layers: LayerForward[];
  private readonly head?: LmHeadWithLoss;
  private readonly vocabulary: StageTensor;
  private readonly sending: Promise<void>[] = [];

  constructor(
    private readonly context: LayerContext,
    private readonly mesh: ParallelState,
  ) {
    const first = sumOf(mesh.plan.stages.slice(0, mesh.stage), ({ layers }) => layers.length);
    if (mesh.stage === 0) this.embedding = new VocabParallelEmbedding(context);
    this.layers = mesh.stagePlan.layers.map((plan, index) => buildDecoderLayer(context, first + index, plan));
    if (mesh.stage === mesh.lastStage) this.head = new LmHeadWithLoss(context, this.embedding?.parameter);
    this.parameters = context.parameters.filter((one) => !(this.tiedAcrossStages && one === this.head?.parameter));
    this.vocabulary = { kind: "tied", tiling: (ways) => vocabularyTiling(context, ways) };
  }

  async run(tasks: PipelineOp[], work: StepInputs): Promise<void> {
    const flights: InFlightMicroBatch[] = [];
    for (const { kind, microBatch } of tasks) {
      if (kind === "forward") flights.push(await this.forward(microBatch, work));
      else await this.backward(microBatch, flights.shift() as InFlightMicroBatch, work);
    }
    await this.flush();
  }

  /** After an update, gives a tied head on the last stage the new embedding. */
  async refreshTiedHead(): Promise<void> {
    if (!this.tiedAcrossStages) return;
    const { mesh, embedding, head } = this;
    const takers = range(at(mesh.plan.stages, mesh.lastStage).dataDegree);
    for (const replica of takers.filter((taker) => taker % mesh.stagePlan.dataDegree === mesh.replica)) {
      if (embedding) this.send(this.vocabulary, embedding.parameter.values, mesh.lastStage, replica);
    }
    if (head) {
      head.parameter.values.data.fill(0);
      await this.receive(this.vocabulary, head.parameter.values, 0, mesh.replica);
    }
    await this.flush();
  }

  private get tiedAcrossStages(): boolean {
    return this.context.config.tiedEmbeddings && this.mesh.lastStage > 0;
  }

  /** A micro-batch past the end is empty, so nothing of it passes between stages. */
  private async forward(index: number, { batches, emit }: StepInputs): Promise<InFlightMicroBatch> {
    const { context, mesh } = this;
    const batch = batches[index] ?? packSamples([], 1);
    const hidden = context.activations.zeros(...shapeOfBox(at(context.residual(batch), mesh.slice)));
    if (this.embedding) await this.embedding.forward(batch, hidden);
    else await this.receive(this.stream("hidden", batch), hidden, mesh.stage - 1, index);
    const backwards: BackwardFn[] = [];
    for (const layer of this.layers) backwards.unshift(await layer(hidden, { batch, emit }));
    if (!this.head) this.send(this.stream("hidden", batch), hidden, mesh.stage + 1, index);
    return { batch, hidden, backwards };
  }

  private async backward(
    index: number,
    { batch, hidden: d, backwards }: InFlightMicroBatch,
    work: StepInputs,
  ): Promise<void> {
    const { context, mesh, embedding, head } = this;
    const tied = head && (await this.runHead(head, index, batch, d, work));
    if (!head) {
      d.data.fill(0);
      await this.receive(this.stream("gradient", batch), d, mesh.stage + 1, index);
    }
    for (const backward of backwards) await backward(d);
    if (embedding) {
      const gradient = tied ?? context.zeroGradient(embedding.parameter);
      if (this.tiedAcrossStages && index < work.batches.length)
        await this.receive(this.vocabulary, gradient, mesh.lastStage, index);
      await embedding.backward(batch, d, gradient);
      await work.emit(embedding.parameter, gradient);
    } else {
      this.send(this.stream("gradient", batch), d, mesh.stage - 1, index);
    }
    context.activations.release(d);
  }

  /**
   * The gradient of a tied head must meet the embedding's before it is squared. It is returned if the embedding is on this
   * stage, and sent there if not.
   */
  private async runHead(
    head: LmHeadWithLoss,
    index: number,
    batch: MicroBatch,
    hidden: Rows,
    work: StepInputs,
  ): Promise<Rows | undefined> {
    const { config, activations, gradients } = this.context;
    let tied: Rows | undefined;
    const emit: GradientSink = async (parameter, gradient) => {
      if (config.tiedEmbeddings && parameter === head.parameter) tied = gradient;
      else await work.emit(parameter, gradient);
    };
    const scope = new BufferScope(activations);
    await head.run(hidden, work.temperature, work.logprobs[index] ?? new Float32Array(), { batch, scope, emit });
    scope.close();
    if (!tied || this.embedding) return tied;
    if (index < work.batches.length) this.send(this.vocabulary, tied, 0, index);
    gradients.release(tied);
    return undefined;
  }

  private stream(kind: StageTensor["kind"], batch: MicroBatch): StageTensor {
    return { kind, tiling: (ways) => this.context.residual(batch, ways) };
  }

  /** Does not wait: the other stage may itself be sending. The schedule bounds how many are under way. */
  private send(parcel: StageTensor, tile: Rows, stage: number, microBatch: number): void {
    const sent = this.mover(parcel).send(tile, ...this.ends(parcel, stage, microBatch));
    // A failure comes out in `flush`, or sooner through a receive from the same rank.
    sent.catch(() => {});
    this.sending.push(sent);
  }

  private async receive(parcel: StageTensor, sum: Rows, stage: number, microBatch: number): Promise<void> {
    await this.mover(parcel).receive(sum, ...this.ends(parcel, stage, microBatch));
  }

  private async flush(): Promise<void> {
    await Promise.all(this.sending.splice(0));
  }

  private mover({ kind }: StageTensor): Redistributor {
    return new Redistributor(this.mesh.channel(kind), this.context.kernels, this.context.activations);
  }

  private ends({ tiling }: StageTensor, stage: number, microBatch: number): [mine: Box, theirs: Shard[]] {
    const ranks = this.mesh.ranksFor(stage, microBatch);
    return [at(tiling(this.mesh.slices.size), this.mesh.slice), shardsOfTiling(tiling(ranks.length), ranks)];
  }
}

export interface PipelineOp {
  kind: "forward" | "backward";
  microBatch: number;
}

/**
 * How many micro-batches a replica holds at once. Piper's count is ⌈s / d⌉, for s the sum of the data degrees from this
 * stage on. Replicas in lockstep wait for each other, so each later stage then counts in whole rounds.
 */
function microBatchesInFlight({ stages }: TrainingPlan, stage: number, lockstep: boolean): number {
  let ahead = 0;
  for (const { dataDegree } of stages.slice(stage).reverse()) {
    ahead = dataDegree + (lockstep ? Math.ceil(ahead / dataDegree) * dataDegree : ahead);
  }
  return Math.ceil(ahead / at(stages, stage).dataDegree);
}

/**
 * One forward, one backward, with a flush at the end. Replicas take micro-batches in turn. In lockstep all take equally
 * many, so the last may be numbered past the end.
 */
export function schedule1F1B(
  plan: TrainingPlan,
  stage: number,
  replica: number,
  microBatches: number,
  lockstep: boolean,
): PipelineOp[] {
  const { dataDegree } = at(plan.stages, stage);
  const rounds = Math.ceil((microBatches - (lockstep ? 0 : replica)) / dataDegree);
  const lead = microBatchesInFlight(plan, stage, lockstep) - 1;
  const task = (kind: PipelineOp["kind"], round: number): PipelineOp[] =>
    round >= 0 && round < rounds ? [{ kind, microBatch: round * dataDegree + replica }] : [];
  return range(rounds + lead).flatMap((round) => [...task("forward", round), ...task("backward", round - lead)]);
}
