import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { historyLength, type TrainerConfig } from "../../../api/training-job.js";
import type { ProcessGroup } from "../../../distributed/collective/process-group.js";
import { loadModelConfig } from "../../../model/parse-config.js";
import type { TrainingProgress } from "../../../protocol/training.js";
import type { Clock } from "../../../support/clock.js";
import { at, sumOf } from "../../../support/collections.js";
import { GatewayClient, Retrier } from "../../rollout/gateway-client.js";
import { splitIntoMicroBatches } from "../micro-batch.js";
import type { TrainingPlan } from "../plan.js";
import { planForTrainer } from "../planning/plan-training.js";
import { CheckpointStore, checkpointName } from "./checkpoint-store.js";
import { average, type RolloutCollector, type ScoredSample } from "./rollout-collector.js";
import { runOnWorkers } from "./worker-group.js";

const syncPatienceMs = 600_000;

interface TrainingLoopOptions {
  collector: RolloutCollector;
  workers: ProcessGroup;
  /** A control key, if the service has keys. */
  apiKey?: string;
  clock: Clock;
  signal: AbortSignal;
}

/** The GRPO loop. Each step is a rollout, its rewards, one policy update and a weight sync to the service. */
export class TrainingLoop {
  /** This is set once the job knows which step it resumes from. */
  progress: TrainingProgress | undefined;
  private pausing = false;
  private readonly store: CheckpointStore;

  constructor(
    private readonly config: TrainerConfig,
    private readonly options: TrainingLoopOptions,
  ) {
    this.store = new CheckpointStore(config.spec.checkpoints.path);
  }

  /** Ends the run after the present step. */
  pause(): void {
    this.pausing = true;
  }

  async run(): Promise<"succeeded" | "paused"> {
    const { steps, checkpoints } = this.config.spec;
    const progress = await this.open();
    // The service may have other weights than the checkpoint's: those of a step that was lost, or the model's own.
    await this.syncWeights(progress);
    while (progress.step < steps) {
      await this.step(progress);
      const last = this.pausing || progress.step === steps;
      if (last || progress.step % checkpoints.every === 0) await this.save(progress);
      await this.syncWeights(progress);
      await this.store.prune(checkpoints.keep);
      if (last) break;
    }
    return progress.step < steps ? "paused" : "succeeded";
  }

  private async open(): Promise<TrainingProgress> {
    const { job, spec, modelPath, nodes, devices, memoryBytesPerDevice } = this.config;
    const saved = await this.store.open(job.name);
    const checkpoint = saved && checkpointName(saved.step);
    const folder = checkpoint ? join(this.store.path, checkpoint) : modelPath;
    const ranks = nodes * devices;
    const stepTokens = spec.promptsPerStep * spec.samplesPerPrompt * spec.sampling.maxTokens;
    const plan = planForTrainer(await loadModelConfig(folder), {
      nodes,
      devicesPerNode: devices,
      memoryBytesPerDevice,
      // A data degree must divide this count, which is only an upper estimate.
      microBatches: ranks * Math.ceil(stepTokens / spec.microBatchTokens / ranks),
      microBatchTokens: Math.max(spec.microBatchTokens, spec.sampling.maxTokens),
      sequenceTokens: spec.sampling.maxTokens,
      shardOptimizer: spec.optimizer.sharded,
    });
    await runOnWorkers(this.options.workers, { type: "open", plan, folder, resume: saved !== undefined });
    const { step = 0, history = [] } = saved ?? {};
    this.progress = { attempt: job.attempt, step, history, checkpoint, plan: describe(plan) };
    return this.progress;
  }

  private async step(progress: TrainingProgress): Promise<void> {
    const { clock, collector } = this.options;
    const startedMs = clock.now();
    progress.activity = "rollout";
    const samples = await collector.collect(progress.step + 1, this.versionOf(progress));
    const sampledMs = clock.now();
    progress.activity = "update";
    const logprobGap = await this.updatePolicy(samples);
    const record = {
      step: ++progress.step,
      reward: rounded(average(samples.map(({ reward }) => reward))),
      meanTokens: rounded(average(samples.map(({ tokenIds }) => tokenIds.length))),
      logprobGap: logprobGap && rounded(logprobGap),
      rolloutSeconds: rounded((sampledMs - startedMs) / 1000),
      updateSeconds: rounded((clock.now() - sampledMs) / 1000),
    };
    progress.history = [...progress.history, record].slice(-historyLength);
  }

  /** Returns the largest gap between the rollout's logprobs and the trainer's, or nothing if all advantages are 0. */
  private async updatePolicy(samples: ScoredSample[]): Promise<number | undefined> {
    const { microBatchTokens, optimizer, sampling } = this.config.spec;
    const useful = samples.filter(({ advantage, tokenIds }) => advantage !== 0 && tokenIds.length > 0);
    if (useful.length === 0) return undefined;
    const batches = splitIntoMicroBatches(useful, microBatchTokens);
    const update = {
      microBatches: batches.map((batch) =>
        batch.map(({ promptTokenIds, tokenIds, advantage }) => ({ promptTokenIds, tokenIds, advantage })),
      ),
      learningRate: optimizer.learningRate,
      temperature: sampling.temperature,
      tokens: sumOf(samples, ({ tokenIds }) => tokenIds.length),
    };
    const trained = await runOnWorkers<number[]>(this.options.workers, { type: "update", update });
    const sampled = batches.flat().flatMap(({ logprobs }) => logprobs);
    return sampled.reduce((gap, logprob, index) => Math.max(gap, Math.abs(logprob - at(trained, index))), 0);
  }

  private async save(progress: TrainingProgress): Promise<void> {
    const { step, history } = progress;
    progress.activity = "checkpoint";
    const folder = join(this.store.path, checkpointName(step));
    const job = { name: this.config.job.name, step, history };
    await runOnWorkers(this.options.workers, { type: "save", folder, job });
    progress.checkpoint = checkpointName(step);
  }

  /**
   * Loads the present weights into the service, and resolves once it generates from them alone. The ranks offer their
   * shards. The folder is for engines that read only files, and for agents that start after the offer closes.
   */
  private async syncWeights(progress: TrainingProgress): Promise<void> {
    const offer = randomUUID();
    progress.activity = "sync";
    await runOnWorkers(this.options.workers, { type: "offer", name: offer });
    const { apiKey, clock, signal } = this.options;
    const client = new GatewayClient(this.config.gatewayUrl, apiKey, signal);
    const body = { weight_version: this.versionOf(progress), offer, model_path: this.servedFolderOf(progress) };
    await new Retrier(clock, syncPatienceMs, signal)
      .run(`weights ${body.weight_version}`, () => client.updateWeights(body, syncPatienceMs))
      .finally(client.close);
  }

  /** Where the service's agents can read the present weights, if anywhere. */
  private servedFolderOf({ step, checkpoint }: TrainingProgress): string | undefined {
    const { servedModelPath, servedCheckpointsPath: folder } = this.config;
    if (step === 0) return servedModelPath;
    return folder && checkpoint === checkpointName(step) ? join(folder, checkpoint) : undefined;
  }

  private versionOf({ step }: TrainingProgress): string {
    return `${this.config.job.name}-${step}`;
  }
}

function rounded(value: number): number {
  return Number(value.toPrecision(4));
}

function describe({ stages }: TrainingPlan): string {
  const parts = stages.map(
    ({ layers, dataDegree, tensorDegree }) => `layers ${layers.length}, data ${dataDegree}, tensor ${tensorDegree}`,
  );
  return parts.length > 8 ? `${parts.length} stages` : parts.join(" → ");
}
