import { type Broker, startBroker } from "../../src/distributed/bus/broker.js";
import { BuiltinEngine } from "../../src/engine/builtin.js";
import type { EngineUpdate } from "../../src/protocol/engine.js";
import { builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import { defaultSamplingParams } from "../../src/protocol/generation.js";
import type { Layout } from "../../src/protocol/unit.js";
import { withDeadline } from "../../src/support/async.js";
import { silentLogger } from "../../src/support/log.js";

const patienceMs = 600_000;

/** A whole engine in this process, with its scheduler and its threads, and no gateway. */
export class OneNode {
  private readonly engine: BuiltinEngine;
  private generations = 0;
  private run: { tokens(updates: EngineUpdate[]): void; failed(error: unknown): void } | undefined;

  static async with<T>(
    { modelPath, layout, devices }: { modelPath: string; layout: Layout; devices: number },
    measure: (node: OneNode) => Promise<T>,
  ): Promise<T> {
    const broker = await startBroker();
    const node = new OneNode(broker, modelPath, devices);
    try {
      const arrangement = { epoch: 1, layout, members: [{ node: 0, instance: "bench" }] };
      await node.engine.load(arrangement, { calibrate: false }, AbortSignal.timeout(patienceMs));
      return await measure(node);
    } finally {
      await node.engine.close();
      await broker.close();
    }
  }

  private constructor(broker: Broker, modelPath: string, devices: number) {
    const failed = (error: unknown): void => this.run?.failed(error);
    this.engine = new BuiltinEngine({
      settings: builtinSettingsSchema.parse({ name: "builtin", prefixCache: false }),
      modelPath,
      devices,
      self: { node: 0, instance: "bench" },
      nats: broker.access,
      servicePrefix: "bench",
      rankSubjects: "bench.ranks",
      podIp: "127.0.0.1",
      unitSecret: "bench",
      listener: { tokens: (updates) => this.run?.tokens(updates), refused: failed, failed },
      log: silentLogger,
    });
  }

  /** Seconds until every prompt has `maxTokens` greedy tokens. */
  async generate(prompts: number[][], maxTokens: number): Promise<number> {
    const startedAtMs = performance.now();
    let unfinished = prompts.length;
    const finished = new Promise<void>((resolve, failed) => {
      const tokens = (updates: EngineUpdate[]): void => {
        unfinished -= updates.filter(({ finishReason }) => finishReason).length;
        if (unfinished === 0) resolve();
      };
      this.run = { tokens, failed };
    });
    const sampling = { ...defaultSamplingParams, temperature: 0, maxTokens };
    for (const promptTokenIds of prompts) {
      const id = `bench:${++this.generations}` as const;
      this.engine.submit({ id, promptTokenIds, samples: [{ index: 0, tokenIds: [] }], sampling, priority: 0 });
    }
    await withDeadline(finished, patienceMs, "the engine");
    return (performance.now() - startedAtMs) / 1000;
  }
}
