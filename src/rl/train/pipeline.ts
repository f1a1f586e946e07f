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

interface PipelineOp {
  kind: "forward" | "backward";
  microBatch: number;
}

/**
 * The 1F1B schedule of one replica: some warm-up forward passes, then one forward and one backward in turn, then a
 * flush. Replicas take micro-batches round-robin. With `lockstep`, which a sharded optimizer needs, all take the same
 * number, so the last may be numbered past the end.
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
  const warmup = microBatchesInFlight(plan, stage, lockstep) - 1;
  const op = (kind: PipelineOp["kind"], round: number): PipelineOp[] =>
    round >= 0 && round < rounds ? [{ kind, microBatch: round * dataDegree + replica }] : [];
  return range(rounds + warmup).flatMap((round) => [...op("forward", round), ...op("backward", round - warmup)]);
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

interface StepInputs {
  batches: MicroBatch[];
  temperature: number;
  onGradient: GradientSink;
  /** Receives each micro-batch's logprobs. A rank writes only those that it computes. */
  logprobs: Float32Array[];
}

/** A micro-batch between its forward and backward passes. */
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

/** One rank's part of a pipeline stage: its layers, and the sends and receives to the other stages. */
export class PipelineStage {
  /** The parameters that this stage updates, which leaves out a head that is tied to another stage's embedding. */
  readonly parameters: Parameter[];
  private readonly embedding?: VocabParallelEmbedding;
  private readonly layers: LayerForward[];
  private readonly head?: LmHeadWithLoss;
  private readonly tiedWeights: StageTensor;
  private readonly pendingSends: Promise<void>[] = [];

  constructor(
    private readonly context: LayerContext,
    private readonly parallel: ParallelState,
  ) {
    const first = sumOf(parallel.plan.stages.slice(0, parallel.stage), ({ layers }) => layers.length);
    if (parallel.stage === 0) this.embedding = new VocabParallelEmbedding(context);
    this.layers = parallel.stagePlan.layers.map((plan, index) => buildDecoderLayer(context, first + index, plan));
    if (parallel.stage === parallel.lastStage) this.head = new LmHeadWithLoss(context, this.embedding?.parameter);
    this.parameters = context.parameters.filter((one) => !(this.tiedAcrossStages && one === this.head?.parameter));
    this.tiedWeights = { kind: "tied", tiling: (ways) => vocabularyTiling(context, ways) };
  }

  async run(ops: PipelineOp[], step: StepInputs): Promise<void> {
    const inFlight: InFlightMicroBatch[] = [];
    for (const { kind, microBatch } of ops) {
      if (kind === "forward") inFlight.push(await this.forward(microBatch, step));
      else await this.backward(microBatch, inFlight.shift() as InFlightMicroBatch, step);
    }
    await this.flush();
  }

  /** After an optimizer step, copies the new embedding to a tied head on the last stage. */
  async syncTiedHead(): Promise<void> {
    if (!this.tiedAcrossStages) return;
    const { parallel, embedding, head } = this;
    const replicas = range(at(parallel.plan.stages, parallel.lastStage).dataDegree);
    for (const replica of replicas.filter((dpRank) => dpRank % parallel.stagePlan.dataDegree === parallel.dpRank)) {
      if (embedding) this.send(this.tiedWeights, embedding.parameter.values, parallel.lastStage, replica);
    }
    if (head) {
      head.parameter.values.data.fill(0);
      await this.receive(this.tiedWeights, head.parameter.values, 0, parallel.dpRank);
    }
    await this.flush();
  }

  private get tiedAcrossStages(): boolean {
    return this.context.config.tiedEmbeddings && this.parallel.lastStage > 0;
  }

  /** A micro-batch past the end is empty, so nothing of it passes between stages. */
  private async forward(index: number, { batches, onGradient }: StepInputs): Promise<InFlightMicroBatch> {
    const { context, parallel } = this;
    const batch = batches[index] ?? packSamples([], 1);
    const hidden = context.activations.zeros(...shapeOfBox(at(context.residualTiling(batch), parallel.tpRank)));
    if (this.embedding) await this.embedding.forward(batch, hidden);
    else await this.receive(this.residualStream("hidden", batch), hidden, parallel.stage - 1, index);
    const backwards: BackwardFn[] = [];
    for (const layer of this.layers) backwards.unshift(await layer(hidden, { batch, onGradient }));
    if (!this.head) this.send(this.residualStream("hidden", batch), hidden, parallel.stage + 1, index);
    return { batch, hidden, backwards };
  }

  private async backward(index: number, inFlight: InFlightMicroBatch, step: StepInputs): Promise<void> {
    const { context, parallel, embedding, head } = this;
    // The buffer of the hidden states is reused for their gradient.
    const { batch, hidden: dHidden, backwards } = inFlight;
    const tied = head && (await this.runHead(head, index, batch, dHidden, step));
    if (!head) {
      dHidden.data.fill(0);
      await this.receive(this.residualStream("gradient", batch), dHidden, parallel.stage + 1, index);
    }
    for (const backward of backwards) await backward(dHidden);
    if (embedding) {
      const gradient = tied ?? context.zeroGradient(embedding.parameter);
      if (this.tiedAcrossStages && index < step.batches.length)
        await this.receive(this.tiedWeights, gradient, parallel.lastStage, index);
      await embedding.backward(batch, dHidden, gradient);
      await step.onGradient(embedding.parameter, gradient);
    } else {
      this.send(this.residualStream("gradient", batch), dHidden, parallel.stage - 1, index);
    }
    context.activations.release(dHidden);
  }

  /**
   * Runs the head and the loss. AdamA squares each gradient, so that of a tied head must first be added to the
   * embedding's. It is returned if the embedding is on this stage, and sent to the first stage if not.
   */
  private async runHead(
    head: LmHeadWithLoss,
    index: number,
    batch: MicroBatch,
    hidden: Rows,
    step: StepInputs,
  ): Promise<Rows | undefined> {
    const { config, activations, gradients } = this.context;
    let tied: Rows | undefined;
    const onGradient: GradientSink = async (parameter, gradient) => {
      if (config.tiedEmbeddings && parameter === head.parameter) tied = gradient;
      else await step.onGradient(parameter, gradient);
    };
    const scope = new BufferScope(activations);
    await head.run(hidden, step.temperature, step.logprobs[index] ?? new Float32Array(), { batch, scope, onGradient });
    scope.close();
    if (!tied || this.embedding) return tied;
    if (index < step.batches.length) this.send(this.tiedWeights, tied, 0, index);
    gradients.release(tied);
    return undefined;
  }

  private residualStream(kind: StageTensor["kind"], batch: MicroBatch): StageTensor {
    return { kind, tiling: (ways) => this.context.residualTiling(batch, ways) };
  }

  /** Does not wait, since the other stage may itself be sending. The schedule bounds how many sends are pending. */
  private send(tensor: StageTensor, tile: Rows, stage: number, microBatch: number): void {
    const sent = this.redistributor(tensor).send(tile, ...this.shardsFor(tensor, stage, microBatch));
    // A failure surfaces in `flush`, or sooner through a receive from the same rank.
    sent.catch(() => {});
    this.pendingSends.push(sent);
  }

  private async receive(tensor: StageTensor, sum: Rows, stage: number, microBatch: number): Promise<void> {
    await this.redistributor(tensor).receive(sum, ...this.shardsFor(tensor, stage, microBatch));
  }

  private async flush(): Promise<void> {
    await Promise.all(this.pendingSends.splice(0));
  }

  private redistributor({ kind }: StageTensor): Redistributor {
    return new Redistributor(this.parallel.worldGroup(kind), this.context.kernels, this.context.activations);
  }

  private shardsFor({ tiling }: StageTensor, stage: number, microBatch: number): [mine: Box, theirs: Shard[]] {
    const ranks = this.parallel.ranksFor(stage, microBatch);
    return [at(tiling(this.parallel.tpGroup.size), this.parallel.tpRank), shardsOfTiling(tiling(ranks.length), ranks)];
  }
}
