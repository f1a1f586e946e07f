import { openCommunicator } from "../../src/distributed/collective/communicator.js";
import { createPodMemory } from "../../src/distributed/transport/pod-memory.js";
import { MemoryMap } from "../../src/engine/memory/memory-map.js";
import { type Batch, batchForDevice, sampledByGroup } from "../../src/engine/scheduler/batch.js";
import { pagesFor } from "../../src/engine/scheduler/sequence.js";
import { readModelInfo } from "../../src/engine/tuning.js";
import type { RankStats } from "../../src/engine/worker/model-runner.js";
import { Worker } from "../../src/engine/worker/worker.js";
import type { SampledToken } from "../../src/kernels/index.js";
import { attentionGroupsPerNode, type ParallelConfig, type ParallelLayout } from "../../src/model/layouts.js";
import { type BuiltinSettings, builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import { defaultSamplingParams, type SamplingParams } from "../../src/protocol/generation.js";
import { at, range } from "../../src/support/collections.js";

export interface RanksOptions {
  modelPath: string;
  layout: ParallelLayout;
  devices: number;
  settings?: Partial<BuiltinSettings>;
}

/** A sequence whose KV the ranks hold. */
export interface Thread {
  group: number;
  pages: number[];
  length: number;
}

const greedy: SamplingParams = { ...defaultSamplingParams, temperature: 0 };

/** The ranks of one node, all in this thread and with no scheduler, so that a caller decides every step. */
export class LocalRanks {
  private steps = 0;
  private opened = 0;

  static async load({ modelPath, layout, devices, settings: given }: RanksOptions): Promise<LocalRanks> {
    const settings = builtinSettingsSchema.parse({ name: "builtin", maxSequences: 32, ...given });
    const model = await readModelInfo(modelPath, devices, settings);
    const parallel: ParallelConfig = { ...model.tuning, layout, nodes: 1, devices };
    const memory = new MemoryMap(model, devices, settings);
    const pod = createPodMemory(devices);
    const assignment = {
      scope: { epoch: 1, attempt: 0 },
      parallel,
      instances: ["node"],
      stageOffsets: memory.stageOffsets({ parallel, end: "low" }),
      maxStepTokens: settings.maxBatchTokens + settings.maxSequences,
    };
    const start = async (device: number): Promise<Worker> => {
      const communicator = await openCommunicator({ address: { instance: "node", device }, pod });
      const rank = new Worker(
        { model, arenaBytes: memory.bytes, timeoutMs: settings.collectiveTimeoutMs },
        communicator,
      );
      await rank.load(modelPath, assignment);
      return rank;
    };
    const ranks = await Promise.all(range(devices).map(start));
    const free = range(attentionGroupsPerNode(parallel)).map(() =>
      memory.pagesOutside(parallel, [memory.weightSpan({ parallel, end: "low" })]),
    );
    return new LocalRanks(parallel, memory, ranks, free);
  }

  private constructor(
    readonly parallel: ParallelConfig,
    readonly memory: MemoryMap,
    private readonly ranks: Worker[],
    private readonly freePages: number[][],
  ) {}

  /** An empty sequence. Attention groups take them in turn. */
  open(): Thread {
    return { group: this.opened++ % this.freePages.length, pages: [], length: 0 };
  }

  /** One step, which appends tokens to each thread. Returns the greedy token after each. */
  async step(threads: Thread[], tokenIds: number[][], topLogprobs = 0): Promise<SampledToken[]> {
    const batches = this.freePages.map((): Batch => ({ copies: [], chunks: [] }));
    const rows = threads.map((thread, index) => {
      const { group, pages, length: start } = thread;
      thread.length += at(tokenIds, index).length;
      pages.push(...at(this.freePages, group).splice(0, pagesFor(thread.length) - pages.length));
      const draw = {
        sampling: { ...greedy, topLogprobs },
        history: { index, position: thread.length, outputLength: 0 },
      };
      return at(batches, group).chunks.push({ start, tokenIds: at(tokenIds, index), pages, draw }) - 1;
    });
    const step = ++this.steps;
    const byDevice = await Promise.all(
      this.ranks.map((rank, device) => rank.execute(step, batchForDevice(this.parallel, batches, device))),
    );
    const sampled = sampledByGroup(this.parallel, batches, byDevice);
    return threads.map(({ group }, index) => at(at(sampled, group), at(rows, index)));
  }

  /** Greedy continuations, with all prompts in the first step. */
  async generate(prompts: number[][], count: number): Promise<SampledToken[][]> {
    const threads = prompts.map(() => this.open());
    const steps = [await this.step(threads, prompts)];
    while (steps.length < count) {
      const last = at(steps, steps.length - 1).map(({ tokenId }) => [tokenId]);
      steps.push(await this.step(threads, last));
    }
    return prompts.map((_, index) => steps.map((tokens) => at(tokens, index)));
  }

  stats(): RankStats[] {
    return this.ranks.map((rank) => rank.stats());
  }

  async close(): Promise<void> {
    await Promise.all(this.ranks.map((rank) => rank.close()));
  }
}
