import type { Communicator } from "../../distributed/collective/communicator.js";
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

/** `ranks` lists the plan's ranks in the plan's order. */
export interface TrainerOptions extends ParallelStateOptions {
  communicator: Communicator;
  plan: TrainingPlan;
  /** A Hugging Face folder. */
  folder: string;
  /** Loads the optimizer state too. The folder must be one of this trainer's checkpoints, saved under any plan. */
  resume?: boolean;
  optimizer: AdamSettings;
  kernels?: Kernels;
}

/** The input of one optimizer step. It is sent as JSON, and is the same on every rank. */
export interface TrainStep {
  microBatches: TrainingSample[][];
  learningRate: number;
  /** The temperature that the samples were drawn at, 1 by default. */
  temperature?: number;
  /** The loss's divisor, if it counts samples that were left out for having no advantage. */
  tokens?: number;
}

interface TrainStepResult {
  loss: number;
  /** For each micro-batch, the logprobs of its output tokens under the weights before the step. */
  logprobs: Float32Array[];
}

/** One rank of the trainer, which verl calls the actor. All ranks make the same calls in the same order. */
export class Trainer {
  readonly stateDict: ShardedStateDict;
  private readonly stage: PipelineStage;
  private readonly optimizer: AdamA;
  private updates = 0;

  static async open(options: TrainerOptions): Promise<Trainer> {
    const { communicator, plan, folder, epoch, ranks, timeoutMs, signal } = options;
    const model = await Checkpoint.open(folder);
    try {
      checkTrainable(model.config, folder);
      checkPlan(plan, model.config, ranks.length);
      const parallel = new ParallelState(plan, communicator, { epoch, ranks, timeoutMs, signal });
      const context = new LayerContext(model, withBackward(options.kernels ?? loadKernels()), parallel.tpGroup);
      const trainer = new Trainer(parallel, context, model, options.optimizer);
      await trainer.load(model, options.resume ?? false);
      return trainer;
    } finally {
      model.close();
    }
  }

  private constructor(
    readonly parallel: ParallelState,
    private readonly context: LayerContext,
    model: Checkpoint,
    private readonly settings: AdamSettings,
  ) {
    this.stage = new PipelineStage(context, parallel);
    this.optimizer = new AdamA(context, parallel.dpGroup, this.stage.parameters, settings);
    this.stateDict = new ShardedStateDict(context, model, this.optimizer.states);
  }

  /** This rank's peak memory, as its buffer pools count it. */
  get memory(): { peakGradientBytes: number; peakActivationBytes: number; optimizerBytes: number } {
    const { gradients, activations } = this.context;
    const optimizerBytes =
      stateNames.length * sumOf(this.optimizer.states.values(), ({ master }) => master.data.byteLength);
    return { peakGradientBytes: gradients.peakBytes, peakActivationBytes: activations.peakBytes, optimizerBytes };
  }

  /** Runs the forward and backward passes of all micro-batches, and then one optimizer step. */
  async trainStep({ microBatches, learningRate, temperature = 1, tokens }: TrainStep): Promise<TrainStepResult> {
    const { parallel, optimizer } = this;
    const outputTokens = sumOf(microBatches.flat(), ({ tokenIds }) => tokenIds.length);
    const batches = microBatches.map((samples) => packSamples(samples, tokens ?? outputTokens));
    const allLogprobs = new Float32Array(outputTokens);
    let end = 0;
    const logprobs = batches.map(({ targets }) => {
      end += targets.length;
      return allLogprobs.subarray(end - targets.length, end);
    });

    optimizer.decayMoments();
    const ops = schedule1F1B(parallel.plan, parallel.stage, parallel.dpRank, batches.length, this.settings.sharded);
    await this.stage.run(ops, { batches, temperature, logprobs, onGradient: (...args) => this.accumulate(...args) });
    await parallel.world.allReduce(allLogprobs);
    const loss = -sumOf(batches.entries(), ([index, { weights }]) =>
      at(logprobs, index).reduce((sum, logprob, row) => sum + logprob * (weights[row] as number), 0),
    );
    if (!Number.isFinite(loss)) {
      throw new InputError(`the loss is ${loss} in update ${this.updates + 1}; lower the learning rate`);
    }
    await optimizer.step(++this.updates, learningRate, (parameter, state) =>
      this.stateDict.copyMasterToModel(parameter, state),
    );
    await this.stage.syncTiedHead();
    return { loss, logprobs };
  }

  /** Rank 0 writes `folder` atomically, with the configuration and tokenizer from the folder `baseModel`. */
  save(folder: string, baseModel: string, job?: CheckpointMetadata["job"]): Promise<void> {
    const { stateDict, parallel, updates } = this;
    return saveCheckpoint(stateDict, parallel.worldGroup("checkpoint"), { folder, baseModel, updates, job });
  }

  private async accumulate(parameter: Parameter, gradient: Rows): Promise<void> {
    if (parameter.replicatedOn.length > 1)
      await this.parallel.tpSubgroup(parameter.replicatedOn).allReduce(gradient.data);
    await this.optimizer.accumulate(parameter, gradient);
    this.context.gradients.release(gradient);
  }

  private async load(model: Checkpoint, resume: boolean): Promise<void> {
    this.stateDict.read("weights", model);
    if (!resume) return this.stateDict.read("master", model);
    this.updates = (await readCheckpointMetadata(model.folder)).updates;
    for (const name of stateNames) {
      const state = await Checkpoint.open(stateFolder(model.folder, name));
      try {
        this.stateDict.read(name, state);
      } finally {
        state.close();
      }
    }
  }
}

const trainableFamilies: string[] = ["qwen3_moe", "mixtral", "qwen3", "llama"];

/** Refuses a model that the engine can serve but that the trainer has no backward pass for. */
export function checkTrainable({ family, window, ropeScaling }: ModelConfig, source: string): void {
  if (!trainableFamilies.includes(family)) {
    throw new InputError(`${source} is a ${family} model; the trainer takes ${trainableFamilies.join(", ")}`);
  }
  const features = [window && "sliding_window", ropeScaling && "rope scaling"];
  const refused = features.filter(Boolean).join(", ");
  if (refused) throw new InputError(`${source} has ${refused}, which the trainer does not support`);
}
