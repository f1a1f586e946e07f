import { execFile } from "node:child_process";
import { createRequire } from "node:module";
import { join } from "node:path";
import { promisify } from "node:util";
import { messageOf } from "../../src/support/errors.js";
import { engineVariables, installVllm } from "../../test/engines/install.js";
import { median } from "../support/statistics.js";

/** With no `steps`, the prefill is timed. */
export interface Load {
  batch: number;
  promptTokens: number;
  steps: number;
}

interface Trial {
  modelPath: string;
  cores: number;
  repeats: number;
  loads: readonly Load[];
}

/** Which is fastest depends on the processor and the batch, so all are tried. */
export const allPeers = ["bfloat16", "float32"].flatMap((dtype) =>
  ["transformers", "vllm-eager", "vllm-compiled"].map((peer) => `${peer}:${dtype}`),
);

const patienceMs = 1_200_000;

/** Each peer's median for each load. One that cannot run on this machine is reported and left out. */
export async function measurePeers(peers: string[], trial: Trial): Promise<{ peer: string; mediansMs: number[] }[]> {
  const script = createRequire(import.meta.url).resolve("#root/bench/targets/peers.py");
  const results = [];
  for (const peer of peers) {
    const bin = await installVllm();
    try {
      const { stdout } = await promisify(execFile)(join(bin, "python"), [script, peer, JSON.stringify(trial)], {
        env: { ...process.env, ...engineVariables },
        maxBuffer: 2 ** 26,
        timeout: patienceMs,
      });
      const times: number[][] = JSON.parse(/^times (.*)$/m.exec(stdout)?.[1] ?? "");
      results.push({ peer, mediansMs: times.map(median) });
    } catch (error) {
      console.error(`${peer} did not run: ${messageOf(error).slice(-600)}`);
    }
  }
  return results;
}
