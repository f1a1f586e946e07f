import type { Endpoint } from "../collective/types.js";
import { Checkpoint } from "../model/checkpoint.js";
import { at, sumOf } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { withBackward } from "../tensor/backward.js";
import { type Kernels, loadKernels, type Rows } from "../tensor/index.js";
import { AdamA, type AdamSettings, stateNames } from "./adama.js";
import { packSamples, type Sample } from "./batch.js";
import { type Progress, readProgress, stateFolder } from "./checkpoint/format.js";
import { Holdings } from "./checkpoint/holdings.js";
import { writeCheckpoint } from "./checkpoint/write.js";
import { LayerContext } from "./layers/context.js";
import { Mesh, type MeshOptions } from "./mesh.js";
import { checkPlan, type TrainingPlan } from "./plan.js";
import { scheduleOf } from "./schedule.js";
import type { Parameter } from "./sharding/parameter.js";
import { Stage } from "./stage.js";
import { checkTrainable } from "./trainable.js";

/** `ranks` are those of the plan, in its order. */
export interface TrainerOptions extends MeshOptions {
  endpoint: Endpoint;
  plan: TrainingPlan;
  /** A Hugging Face folder. */
  folder: string;
  /** The folder is a checkpoint of this trainer, under any plan, and its optimizer state is taken up too. */
  resume?: boolean;
  optimizer: AdamSettings;
  kernels?: Kernels;
}

/** Plain data, the same on every rank. */
export interface Update {
  microBatches: Sample[][];
  learningRate: number;
  /** What the samples were drawn at. 1 unless given. */
  temperature?: number;
  /** The loss's divisor, if it counts samples that were left out for having no advantage. */
  tokens?: number;
}

export interface UpdateResult {
  loss: number;
  /** For each micro-batch, those of its samples' output tokens under the weights before the update. */
  logprobs: Float32Array[];
}

/** One rank of a trainer. All ranks make the same calls in the same order. */
export class Trainer {
  readonly holdings: Holdings;
  private readonly stage: Stage;
  private readonly optimizer: AdamA;
  private updates = 0;

  static async open(options: TrainerOptions): Promise<Trainer> {
    const { endpoint, plan, folder, epoch, ranks, timeoutMs, signal } = options;
    const model = await Checkpoint.open(folder);
    try {
      checkTrainable(model.config, folder);
      checkPlan(plan, model.config, ranks.length);
      const mesh = new Mesh(plan, endpoint, { epoch, ranks, timeoutMs, signal });
      const context = new LayerContext(model, withBackward(options.kernels ?? loadKernels()), mesh.slices);
      const trainer = new Trainer(mesh, context, model, options.optimizer);
      await trainer.load(model, options.resume ?? false);
      return trainer;
    } finally {
      model.close();
    }
  }

  private constructor(
    readonly mesh: Mesh,
    private readonly context: LayerContext,
    model: Checkpoint,
    private readonly settings: AdamSettings,
  ) {
    this.stage = new Stage(context, mesh);
    this.optimizer = new AdamA(context, mesh.replicas, this.stage.parameters, settings);
    this.holdings = new Holdings(context, model, this.optimizer.states);
  }

  /** What this rank has held at most, as counted by its allocators. */
  get memory(): { peakGradientBytes: number; peakActivationBytes: number; optimizerBytes: number } {
    const { gradients, activations } = this.context;
    const optimizerBytes =
      stateNames.length * sumOf(this.optimizer.states.values(), ({ master }) => master.data.byteLength);
    return { peakGradientBytes: gradients.peakBytes, peakActivationBytes: activations.peakBytes, optimizerBytes };
  }

  async update({ microBatches, learningRate, temperature = 1, tokens }: Update): Promise<UpdateResult> {
    const { mesh, optimizer } = this;
    const outputs = sumOf(microBatches.flat(), ({ tokenIds }) => tokenIds.length);
    const batches = microBatches.map((samples) => packSamples(samples, tokens ?? outputs));
    const all = new Float32Array(outputs);
    let end = 0;
    const logprobs = batches.map(({ targets }) => {
      end += targets.length;
      return all.subarray(end - targets.length, end);
    });

    optimizer.begin();
    const tasks = scheduleOf(mesh.plan, mesh.stage, mesh.replica, batches.length, this.settings.sharded);
    await this.stage.run(tasks, { batches, temperature, logprobs, emit: (...args) => this.fold(...args) });
    await mesh.world.allReduce(all);
    const loss = -sumOf(batches.entries(), ([index, { weights }]) =>
      at(logprobs, index).reduce((sum, logprob, row) => sum + logprob * (weights[row] as number), 0),
    );
    if (!Number.isFinite(loss)) {
      throw new InputError(`the loss is ${loss} in update ${this.updates + 1}; lower the learning rate`);
    }
    await optimizer.update(++this.updates, learningRate, (parameter, state) => this.holdings.round(parameter, state));
    await this.stage.refreshTiedHead();
    return { loss, logprobs };
  }

  /** Rank 0 writes `folder`, whole or not at all, with the configuration and tokenizer of the model in `like`. */
  save(folder: string, like: string, job?: Progress["job"]): Promise<void> {
    return writeCheckpoint(this.holdings, this.mesh.channel("checkpoint"), {
      folder,
      like,
      updates: this.updates,
      job,
    });
  }

  private async fold(parameter: Parameter, gradient: Rows): Promise<void> {
    if (parameter.sharers.length > 1) await this.mesh.among(parameter.sharers).allReduce(gradient.data);
    await this.optimizer.fold(parameter, gradient);
    this.context.gradients.release(gradient);
  }

  private async load(model: Checkpoint, resume: boolean): Promise<void> {
    this.holdings.read("weights", model);
    if (!resume) return this.holdings.read("master", model);
    this.updates = (await readProgress(model.folder)).updates;
    for (const name of stateNames) {
      const state = await Checkpoint.open(stateFolder(model.folder, name));
      try {
        this.holdings.read(name, state);
      } finally {
        state.close();
      }
    }
  }
}
