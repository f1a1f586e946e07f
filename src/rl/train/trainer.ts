import type { Communicator } from "../../distributed/collective/types.js";
import { type Kernels, loadKernels, type Rows } from "../../kernels/index.js";
import { withBackward } from "../../kernels/load.js";
import type { ModelConfig } from "../../model/config.js";
import { Checkpoint } from "../../model/loader/checkpoint.js";
import { at, sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { type CheckpointMetadata, readCheckpointMetadata, saveCheckpoint, stateFolder } from "./checkpoint.js";
import { LayerContext } from "./layers/context.js";
import { packSamples, type TrainingSample } from "./micro-batch.js";
import { AdamA, type AdamSettings, stateNames } from "./optimizer.js";
import { ParallelState, type ParallelStateOptions } from "./parallel-state.js";
import type { Parameter } from "./parameter.js";
import { PipelineStage, schedule1F1B } from "./pipeline.js";
import { checkPlan, type TrainingPlan } from "./plan.js";
import { ShardedStateDict } from "./state-dict.js";

/** `ranks` are those of the plan, in its order. */
export interface TrainerOptions extends ParallelStateOptions {
  endpoint: Communicator;
  plan: TrainingPlan;
  /** A Hugging Face folder. */
  folder: string;
  /** The folder is a checkpoint of this trainer, under any plan, and its optimizer state is taken up too. */
  resume?: boolean;
  optimizer: AdamSettings;
  kernels?: Kernels;
}

/** Plain data, the same on every rank. */
export interface TrainStep {
  microBatches: TrainingSample[][];
  learningRate: number;
  /** What the samples were drawn at. 1 unless given. */
  temperature?: number;
  /** The loss's divisor, if it counts samples that were left out for having no advantage. */
  tokens?: number;
}

export interface TrainStepResult {
  loss: number;
  /** For each micro-batch, those of its samples' output tokens under the weights before the update. */
  logprobs: Float32Array[];
}

/** One rank of a trainer. All ranks make the same calls in the same order. */
export class Trainer {
  readonly holdings: ShardedStateDict;
  private readonly stage: PipelineStage;
  private readonly optimizer: AdamA;
  private updates = 0;

  static async open(options: TrainerOptions): Promise<Trainer> {
    const { endpoint, plan, folder, epoch, ranks, timeoutMs, signal } = options;
    const model = await Checkpoint.open(folder);
    try {
      checkTrainable(model.config, folder);
      checkPlan(plan, model.config, ranks.length);
      const mesh = new ParallelState(plan, endpoint, { epoch, ranks, timeoutMs, signal });
      const context = new LayerContext(model, withBackward(options.kernels ?? loadKernels()), mesh.slices);
      const trainer = new Trainer(mesh, context, model, options.optimizer);
      await trainer.load(model, options.resume ?? false);
      return trainer;
    } finally {
      model.close();
    }
  }

  private constructor(
    readonly mesh: ParallelState,
    private readonly context: LayerContext,
    model: Checkpoint,
    private readonly settings: AdamSettings,
  ) {
    this.stage = new PipelineStage(context, mesh);
    this.optimizer = new AdamA(context, mesh.replicas, this.stage.parameters, settings);
    this.holdings = new ShardedStateDict(context, model, this.optimizer.states);
  }

  /** What this rank has held at most, as counted by its allocators. */
  get memory(): { peakGradientBytes: number; peakActivationBytes: number; optimizerBytes: number } {
    const { gradients, activations } = this.context;
    const optimizerBytes =
      stateNames.length * sumOf(this.optimizer.states.values(), ({ master }) => master.data.byteLength);
    return { peakGradientBytes: gradients.peakBytes, peakActivationBytes: activations.peakBytes, optimizerBytes };
  }

  async update({ microBatches, learningRate, temperature = 1, tokens }: TrainStep): Promise<TrainStepResult> {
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
    const tasks = schedule1F1B(mesh.plan, mesh.stage, mesh.replica, batches.length, this.settings.sharded);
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
  save(folder: string, like: string, job?: CheckpointMetadata["job"]): Promise<void> {
    return saveCheckpoint(this.holdings, this.mesh.channel("checkpoint"), {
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
    this.updates = (await readCheckpointMetadata(model.folder)).updates;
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

const trainableFamilies: string[] = ["qwen3_moe", "mixtral", "qwen3", "llama"];

/** The engine serves more than the trainer has backward passes for. */
export function checkTrainable({ family, window, qkvBias, ropeScaling }: ModelConfig, source: string): void {
  if (!trainableFamilies.includes(family)) {
    throw new InputError(`${source} is a ${family} model; the trainer takes ${trainableFamilies.join(", ")}`);
  }
  const refused = [window && "sliding_window", qkvBias && "attention_bias", ropeScaling && "rope scaling"].filter(
    Boolean,
  );
  if (refused.length > 0)
    throw new InputError(`${source} has ${refused.join(", ")}, which the trainer does not support`);
}
