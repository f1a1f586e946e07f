import { createRequire } from "node:module";
import { dirname } from "node:path";
import { MemoryMap } from "../../src/engine/memory/memory-map.js";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { presets } from "../../src/model/synthetic/presets.js";
import { builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import { sumOf } from "../../src/support/collections.js";
import { formatBytes, formatDuration } from "../../src/support/format.js";
import { LocalService } from "../support/local-service.js";
import { peakBytes } from "../support/processes.js";
import { longTailed, type Prompt } from "../support/workloads.js";
import type { Result, Setting } from "./result.js";

const [nodes, devices, samples] = [2, 2, 128];
const kvMebibytes = 128;
const tinyModel = dirname(createRequire(import.meta.url).resolve("#root/test/fixtures/models/qwen3-moe/config.json"));

/** The long-tailed rollout and one of ten times its samples, in `tp`, with a KV budget that the larger one fills. */
export async function scale({ modelPath, folder }: Setting): Promise<Result[]> {
  const options = (path: string, pool = {}): Parameters<typeof LocalService.with>[0] => ({
    folder,
    nodes,
    devices,
    pool,
    spec: { model: { path }, layout: "tp", builtin: { prefixCache: false } },
  });
  const runtimeBytes = await LocalService.with(options(tinyModel), async (service) => {
    await service.rollout(longTailed(samples, 64).map((prompt) => ({ ...prompt, maxTokens: 16 })));
    return Math.max(...peakBytes("agent"));
  });
  const mebibytes = Math.ceil((await shardBytes(modelPath)) / 2 ** 20) + kvMebibytes;
  const memoryPerDevice = `${mebibytes}Mi`;
  const [usual, tenfold] = await LocalService.with(options(modelPath, { memoryPerDevice }), async (service) => {
    const run = async (prompts: Prompt[]): Promise<Record<"ms" | "tokens" | "agent" | "all", number>> => {
      const { ms } = await service.rollout(prompts);
      const tokens = sumOf(prompts, ({ tokenIds, maxTokens }) => tokenIds.length + maxTokens);
      const agents = peakBytes("agent");
      return { ms, tokens, agent: Math.max(...agents), all: sumOf([...agents, ...peakBytes("gateway")], Number) };
    };
    const { vocab_size } = presets.bench;
    return [await run(longTailed(samples, vocab_size)), await run(longTailed(10 * samples, vocab_size))] as const;
  });
  const [budget, work] = [devices * mebibytes * 2 ** 20, tenfold.tokens / usual.tokens];
  return [
    {
      measure: "An agent's memory less the runtime's, against its shards and KV budget",
      ratio: (tenfold.agent - runtimeBytes) / budget,
      goal: { atMost: 1.15 },
      detail: `peak ${formatBytes(tenfold.agent)}, budget ${formatBytes(budget)}, with a tiny model ${formatBytes(runtimeBytes)}`,
    },
    {
      measure: "Ten times the rollout: growth of time against growth of tokens",
      ratio: tenfold.ms / usual.ms / work,
      goal: { atMost: 1 },
      detail: `${formatDuration(usual.ms)}, then ${formatDuration(tenfold.ms)} for ${work.toFixed(1)} times the tokens`,
    },
    {
      measure: "Ten times the rollout: growth of memory against growth of tokens",
      ratio: tenfold.all / usual.all / work,
      goal: { atMost: 1 },
      detail: `agents and gateway: ${formatBytes(usual.all)}, then ${formatBytes(tenfold.all)}`,
    },
  ];
}

async function shardBytes(modelPath: string): Promise<number> {
  const checkpoint = await Checkpoint.open(modelPath);
  checkpoint.close();
  const memory = new MemoryMap(checkpoint, devices, builtinSettingsSchema.parse({ name: "builtin" }));
  return memory.weightBytes({ layout: "tp", nodes, devices });
}
