import { once } from "node:events";
import { availableParallelism } from "node:os";
import { Worker } from "node:worker_threads";
import { bytesPerElement } from "../../src/kernels/index.js";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { presets } from "../../src/model/synthetic/presets.js";
import { minBy, range, sumOf } from "../../src/support/collections.js";
import { formatBytes, formatDuration } from "../../src/support/format.js";
import { OneNode } from "../support/one-node.js";
import { median, repeated } from "../support/statistics.js";
import { promptOf } from "../support/workloads.js";
import { type Load, measurePeers } from "./peers.js";
import type { Result, Setting } from "./result.js";

const cores = availableParallelism();

const loads = [
  { name: "Decode at batch 1", batch: 1, promptTokens: 16, steps: 64, lead: 2 },
  { name: "Decode at batch 32", batch: 32, promptTokens: 16, steps: 12, lead: 1.25 },
  { name: "A prefill of 2,048 tokens", batch: 1, promptTokens: 2048, steps: 0, lead: 1.25 },
] as const;

/** One node in `tp` with a device for each core, beside the memory bandwidth and each of `peers`. */
export async function decode({ modelPath, repeats }: Setting, peers: string[]): Promise<Result[]> {
  const ownMs = await OneNode.with({ modelPath, layout: "tp", devices: cores }, async (node) => {
    const medians: number[] = [];
    for (const load of loads) medians.push(median((await repeated(1 + repeats, () => timeMs(node, load))).slice(1)));
    return medians;
  });
  const [stepBytes, bandwidth] = [await bytesOfStep(modelPath), median(await repeated(repeats, bandwidthOfAllCores))];
  const rate = (1000 * stepBytes) / (ownMs[0] ?? Number.NaN);
  const results: Result[] = [
    {
      measure: "Decode at batch 1, as a share of memory bandwidth",
      ratio: rate / bandwidth,
      goal: { atLeast: 0.8 },
      detail: `${formatBytes(stepBytes)} a step at ${formatBytes(rate)}/s; ${cores} cores read ${formatBytes(bandwidth)}/s`,
    },
  ];
  const others = await measurePeers(peers, { modelPath, cores, repeats, loads });
  for (const [index, { name, lead }] of loads.entries()) {
    const times = others.map(({ peer, mediansMs }) => ({ peer, ms: mediansMs[index] ?? Number.NaN }));
    const [own = Number.NaN, best] = [ownMs[index], minBy(times, ({ ms }) => ms)];
    const detail = [{ peer: "moeshift", ms: own }, ...times]
      .map(({ peer, ms }) => `${peer} ${formatDuration(ms)}`)
      .join("; ");
    const measure = `${name}, speed against the fastest peer`;
    results.push(
      best ? { measure, ratio: best.ms / own, goal: { atLeast: lead }, detail } : { measure, ratio: 0, detail },
    );
  }
  return results;
}

let prompts = 0;

/** As in peers.py: a decode step is what further tokens add to a run that ends at the first. */
async function timeMs(node: OneNode, { batch, promptTokens, steps }: Load): Promise<number> {
  const fresh = (): number[][] => range(batch).map(() => promptOf(prompts++, promptTokens, presets.bench.vocab_size));
  const first = await node.generate(fresh(), 1);
  return 1000 * (steps === 0 ? first : ((await node.generate(fresh(), 1 + steps)) - first) / steps);
}

/** The weights that one token passes through. */
async function bytesOfStep(modelPath: string): Promise<number> {
  const checkpoint = await Checkpoint.open(modelPath);
  checkpoint.close();
  const used = checkpoint.tensors.filter(
    ({ role, expert = 0 }) => role !== "embedding" && expert < presets.bench.num_experts_per_tok,
  );
  return sumOf(used, ({ rows, columns, dtype }) => rows * columns * bytesPerElement(dtype));
}

async function bandwidthOfAllCores(): Promise<number> {
  const workerData = new Int32Array(new SharedArrayBuffer(4)).fill(cores);
  const script = new URL("./bandwidth-worker.js", import.meta.url);
  const rates = await Promise.all(range(cores).map(() => once(new Worker(script, { workerData }), "message")));
  return sumOf(rates, ([rate]) => rate);
}
