import type { Box, Shard } from "../parallel/placement.js";
import { at, range, sumOf } from "../support/collections.js";
import type { Rows } from "../tensor/index.js";
import { type MicroBatch, packSamples } from "./batch.js";
import { Scope } from "./buffers.js";
import type { Backward, GradientSink, LayerContext } from "./layers/context.js";
import { decoderLayer, type Layer } from "./layers/decoder.js";
import { Embedding, Head, vocabularyTiling } from "./layers/vocabulary.js";
import type { Mesh } from "./mesh.js";
import type { Task } from "./schedule.js";
import type { Parameter } from "./sharding/parameter.js";
import { shardsOf, sizeOf, TileMover, type Tiling } from "./sharding/tiles.js";

export interface StepWork {
  batches: MicroBatch[];
  temperature: number;
  emit: GradientSink;
  /** For each micro-batch. A rank writes only those that it computes. */
  logprobs: Float32Array[];
}

/** A micro-batch between its two passes. */
interface Flight {
  batch: MicroBatch;
  hidden: Rows;
  backwards: Backward[];
}

/** A matrix that passes between stages, which may have different tensor degrees. */
interface Parcel {
  kind: "hidden" | "gradient" | "tied";
  tiling(ways: number): Tiling;
}

/** One rank's part of a pipeline stage. */
export class Stage {
  /** Those that this stage updates. A head that is tied to another stage's embedding is not among them. */
  readonly parameters: Parameter[];
  private readonly embedding?: Embedding;
  private readonly layers: Layer[];
  private readonly head?: Head;
  private readonly vocabulary: Parcel;
  private readonly sending: Promise<void>[] = [];

  constructor(
    private readonly context: LayerContext,
    private readonly mesh: Mesh,
  ) {
    const first = sumOf(mesh.plan.stages.slice(0, mesh.stage), ({ layers }) => layers.length);
    if (mesh.stage === 0) this.embedding = new Embedding(context);
    this.layers = mesh.stagePlan.layers.map((plan, index) => decoderLayer(context, first + index, plan));
    if (mesh.stage === mesh.lastStage) this.head = new Head(context, this.embedding?.parameter);
    this.parameters = context.parameters.filter((one) => !(this.tiedAcrossStages && one === this.head?.parameter));
    this.vocabulary = { kind: "tied", tiling: (ways) => vocabularyTiling(context, ways) };
  }

  async run(tasks: Task[], work: StepWork): Promise<void> {
    const flights: Flight[] = [];
    for (const { kind, microBatch } of tasks) {
      if (kind === "forward") flights.push(await this.forward(microBatch, work));
      else await this.backward(microBatch, flights.shift() as Flight, work);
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
  private async forward(index: number, { batches, emit }: StepWork): Promise<Flight> {
    const { context, mesh } = this;
    const batch = batches[index] ?? packSamples([], 1);
    const hidden = context.activations.zeros(...sizeOf(at(context.residual(batch), mesh.slice)));
    if (this.embedding) await this.embedding.forward(batch, hidden);
    else await this.receive(this.stream("hidden", batch), hidden, mesh.stage - 1, index);
    const backwards: Backward[] = [];
    for (const layer of this.layers) backwards.unshift(await layer(hidden, { batch, emit }));
    if (!this.head) this.send(this.stream("hidden", batch), hidden, mesh.stage + 1, index);
    return { batch, hidden, backwards };
  }

  private async backward(index: number, { batch, hidden: d, backwards }: Flight, work: StepWork): Promise<void> {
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
    head: Head,
    index: number,
    batch: MicroBatch,
    hidden: Rows,
    work: StepWork,
  ): Promise<Rows | undefined> {
    const { config, activations, gradients } = this.context;
    let tied: Rows | undefined;
    const emit: GradientSink = async (parameter, gradient) => {
      if (config.tiedEmbeddings && parameter === head.parameter) tied = gradient;
      else await work.emit(parameter, gradient);
    };
    const scope = new Scope(activations);
    await head.run(hidden, work.temperature, work.logprobs[index] ?? new Float32Array(), { batch, scope, emit });
    scope.close();
    if (!tied || this.embedding) return tied;
    if (index < work.batches.length) this.send(this.vocabulary, tied, 0, index);
    gradients.release(tied);
    return undefined;
  }

  private stream(kind: Parcel["kind"], batch: MicroBatch): Parcel {
    return { kind, tiling: (ways) => this.context.residual(batch, ways) };
  }

  /** Does not wait: the other stage may itself be sending. The schedule bounds how many are under way. */
  private send(parcel: Parcel, tile: Rows, stage: number, microBatch: number): void {
    const sent = this.mover(parcel).send(tile, ...this.ends(parcel, stage, microBatch));
    // A failure comes out in `flush`, or sooner through a receive from the same rank.
    sent.catch(() => {});
    this.sending.push(sent);
  }

  private async receive(parcel: Parcel, sum: Rows, stage: number, microBatch: number): Promise<void> {
    await this.mover(parcel).receive(sum, ...this.ends(parcel, stage, microBatch));
  }

  private async flush(): Promise<void> {
    await Promise.all(this.sending.splice(0));
  }

  private mover({ kind }: Parcel): TileMover {
    return new TileMover(this.mesh.channel(kind), this.context.kernels, this.context.activations);
  }

  private ends({ tiling }: Parcel, stage: number, microBatch: number): [mine: Box, theirs: Shard[]] {
    const ranks = this.mesh.ranksFor(stage, microBatch);
    return [at(tiling(this.mesh.slices.size), this.mesh.slice), shardsOf(tiling(ranks.length), ranks)];
  }
}
