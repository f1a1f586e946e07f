import { startBroker } from "../../../src/distributed/bus/broker.js";
import { BuiltinEngine } from "../../../src/engine/builtin.js";
import type { EngineListener, EngineUpdate } from "../../../src/protocol/engine.js";
import { builtinSettingsSchema } from "../../../src/protocol/engine-settings.js";
import { defaultSamplingParams, type GenerationId, type GenerationRequest } from "../../../src/protocol/generation.js";
import { withDeadline } from "../../../src/support/async.js";
import { silentLogger } from "../../../src/support/log.js";
import { patienceMs } from "./until.js";

export interface Tokens {
  tokenIds: number[];
  logprobs: number[];
}

/** All that decides a sample's tokens, apart from the weights. */
export interface Question {
  prompt: number[];
  seed: number;
  sample: number;
  maxTokens: number;
}

/** The undisturbed run of one set of weights: the engine on a single rank, with no gateway, switch or cache. */
export interface Reference {
  /** The tokens that follow `made`. */
  continue(question: Question, made: number[], logitBias?: [number, number][]): Promise<Tokens>;
  close(): Promise<void>;
}

export async function startReference(modelPath: string): Promise<Reference> {
  const broker = await startBroker();
  const self = { node: 0, instance: "reference" };
  const readers = new Map<GenerationId, (update: EngineUpdate) => void>();
  const listener: EngineListener = {
    tokens(updates) {
      for (const update of updates) readers.get(update.id)?.(update);
    },
    refused() {},
    failed() {},
  };
  const engine = new BuiltinEngine({
    ...{ modelPath, devices: 1, self, listener, log: silentLogger, podIp: "127.0.0.1", unitSecret: undefined },
    ...{ nats: broker.access, rankSubjects: "ranks", servicePrefix: "reference" },
    settings: builtinSettingsSchema.parse({ name: "builtin", maxSequences: 16, prefixCache: false }),
  });
  await engine.load({ epoch: 1, layout: "tp", members: [self] }, { calibrate: false }, new AbortController().signal);

  let serial = 0;
  const generate = (generation: GenerationRequest): Promise<Tokens> =>
    new Promise((resolve) => {
      const made: Tokens = { tokenIds: [], logprobs: [] };
      readers.set(generation.id, ({ tokenIds, logprobs, finishReason }) => {
        made.tokenIds.push(...tokenIds);
        made.logprobs.push(...logprobs);
        if (finishReason && readers.delete(generation.id)) resolve(made);
      });
      engine.submit(generation);
    });
  return {
    continue({ prompt, seed, sample, maxTokens }, made, logitBias = []) {
      const sampling = { ...defaultSamplingParams, temperature: 1, seed, maxTokens, logitBias };
      const samples = [{ index: sample, tokenIds: made }];
      const tokens = generate({ id: `reference:${++serial}`, promptTokenIds: prompt, samples, sampling, priority: 0 });
      return withDeadline(tokens, patienceMs, "the reference");
    },
    close: () => engine.close().finally(() => broker.close()),
  };
}
