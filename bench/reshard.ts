import { cpus } from "node:os";
import { delimiter, join } from "node:path";
import { parseArgs } from "node:util";
import { engineVariables, installVllm } from "../src/cli/install/engines.js";
import { runIsolated } from "../src/cli/isolate.js";
import { generateModel, presetRecipe } from "../src/model/synthetic/generate.js";
import { presets } from "../src/model/synthetic/presets.js";
import { at } from "../src/support/collections.js";
import { formatBytes, formatDuration } from "../src/support/format.js";
import { LocalService } from "./support/local-service.js";
import { residentBytes } from "./support/processes.js";
import { withScratchFolder } from "./support/scratch.js";
import { median } from "./support/statistics.js";
import { gapsAround } from "./targets/streams.js";

const streams = 32;
const contexts = [375, 750, 1500];
const devices = 2;
const kvBytesPerDevice = 2 ** 29;

const options = { repeats: { type: "string", default: "3" }, isolated: { type: "boolean" } } as const;

interface Gaps {
  /** The median of the longest gap that any stream saw, on the way to each layout. */
  toTpMs: number;
  toEpMs: number;
  stepMs: number;
  kvBytes: number;
}

/** The gap in streams on the real vLLM, on 1 node of 2 CPU devices, when it switches by `reshard` and by `sleep`. */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({ args, options });
  const bin = await installVllm({ announce: console.log });
  if (!values.isolated) {
    process.exitCode = await runIsolated([...process.argv, "--isolated"]);
    return;
  }
  const threads = { VLLM_CPU_OMP_THREADS_BIND: "nobind", OMP_NUM_THREADS: "1" };
  Object.assign(process.env, engineVariables, threads, { PATH: `${bin}${delimiter}${process.env.PATH}` });
  const repeats = Number(values.repeats);
  const { num_hidden_layers, num_experts, hidden_size, moe_intermediate_size } = presets.bench;
  const expertBytes = num_hidden_layers * num_experts * 3 * hidden_size * moe_intermediate_size * 2;
  console.log(
    `${cpus().length} × ${cpus()[0]?.model}, ${formatBytes(expertBytes)} of experts, medians of ${repeats}\n`,
  );

  await withScratchFolder(async (folder) => {
    const path = join(folder, "model");
    await generateModel(path, presetRecipe("bench"));
    const under = <T>(switchStrategy: string, measure: (service: LocalService) => Promise<T>): Promise<T> => {
      const engineArgs = [
        "--enforce-eager",
        "--max-model-len",
        "10240",
        "--kv-cache-memory-bytes",
        `${kvBytesPerDevice}`,
      ];
      const spec = { engine: "vllm", model: { path }, layout: "ep", switchStrategy, engineArgs };
      return LocalService.with({ folder, nodes: 1, devices, spec }, measure);
    };

    const reshard = await under("reshard", async (service) => {
      const all: Gaps[] = [];
      for (const context of contexts) all.push(await measureGaps(service, "reshard", context, repeats));
      const { shared, largestPrivate } = residentBytes("memfd:moeshift");
      const rest = shared - devices * kvBytesPerDevice;
      console.log(
        `Resident in the shared buffers, besides KV: ${formatBytes(rest)}, ${(rest / expertBytes).toFixed(2)} of the experts`,
      );
      console.log(`Private memory of the largest process: ${formatBytes(largestPrivate)}`);
      return all;
    });
    const sleep = await under("sleep", async (service) => {
      const gaps = await measureGaps(service, "sleep", at(contexts, contexts.length - 1), repeats);
      console.log(
        `Private memory of the largest process: ${formatBytes(residentBytes("memfd:moeshift").largestPrivate)}`,
      );
      return gaps;
    });

    const [shortest, longest] = [at(reshard, 0), at(reshard, reshard.length - 1)];
    for (const [direction, field] of [
      ["ep→tp", "toTpMs"],
      ["tp→ep", "toEpMs"],
    ] as const) {
      const growth = `${(longest[field] / shortest[field]).toFixed(2)}× with ${(longest.kvBytes / shortest.kvBytes).toFixed(2)}× the KV`;
      console.log(
        `${direction}: the gap is ${(longest[field] / sleep[field]).toFixed(3)} of that under sleep, and grows ${growth}`,
      );
    }
  });
}

/** One set of streams goes through all the switches, since their first prefill takes longer than any of them. */
async function measureGaps(service: LocalService, strategy: string, context: number, repeats: number): Promise<Gaps> {
  const events = Array.from({ length: repeats }, () => ["tp", "ep"] as const).flat();
  const { stepMs, longestMs } = await gapsAround(
    service,
    streams,
    events.map((to) => () => service.switch({ to })),
    context,
  );
  const statuses = service.switches.slice(-events.length);
  if (statuses.some(({ plan }) => plan?.strategy !== strategy)) throw new Error(`a switch did not go by ${strategy}`);
  const gapTo = (layout: string): number => median(longestMs.filter((_, index) => events[index] === layout));
  const gaps = {
    toTpMs: gapTo("tp"),
    toEpMs: gapTo("ep"),
    stepMs,
    kvBytes: median(statuses.map((one) => one.kvBytes ?? 0)),
  };
  const recomputed = median(statuses.map((one) => one.tokensRecomputed ?? 0));
  console.log(
    `${strategy}, prompts of ${context} tokens: the longest gap is ${formatDuration(gaps.toTpMs)} to tp and ${formatDuration(gaps.toEpMs)} to ep. ` +
      `A step in ep takes ${formatDuration(stepMs)}. ${formatBytes(gaps.kvBytes)} of KV moves, and ${recomputed} tokens are recomputed.`,
  );
  return gaps;
}
