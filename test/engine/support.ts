import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll } from "vitest";
import { writeSafetensors } from "../../src/model/loader/safetensors.js";
import { parseModelConfig } from "../../src/model/parse-config.js";
import { tensorSpecsOf } from "../../src/model/tensor-specs.js";
import { range } from "../../src/support/collections.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { startNats } from "../support/servers.js";
import type { Request, TestUnit } from "../support/unit.js";

/** One server for the test file. */
export function useNats() {
  let server: Awaited<ReturnType<typeof startNats>>;
  beforeAll(async () => {
    server = await startNats();
  });
  afterAll(() => server.stop());
  return () => server.access;
}

/** 8 experts, and 8 query heads over 2 KV heads. */
export const moeFolder = fixtureFolder("qwen3-moe");

export const promptOf = (length: number, salt = 0) => range(length).map((i) => 3 + ((i * 37 + salt * 101) % 400));

export async function tokensOf(requests: Request[]) {
  const results = await Promise.all(requests.map(({ done }) => done));
  return results.map((samples) => samples.map(({ tokenIds }) => tokenIds));
}

export const heldBy = (unit: TestUnit) => unit.members.map(({ engine }) => engine.held().length);

/** A model whose logits are always [2, 1, 0], and whose router always picks expert 0. */
export async function constantModel() {
  const json = {
    model_type: "qwen3_moe",
    vocab_size: 3,
    hidden_size: 8,
    num_hidden_layers: 2,
    num_attention_heads: 2,
    num_key_value_heads: 2,
    head_dim: 4,
    moe_intermediate_size: 4,
    num_experts: 4,
    num_experts_per_tok: 1,
    max_position_embeddings: 4096,
  };
  const tensors = tensorSpecsOf(parseModelConfig(json)).map(({ name, role, rows, columns }) => {
    const values = new Float32Array(rows * columns).fill(role === "embedding" || role === "finalNorm" ? 1 : 0);
    if (role === "head") [values[0], values[columns]] = [2, 1];
    const shape = role.endsWith("Norm") ? [columns] : [rows, columns];
    return { name, dtype: "f32" as const, shape, chunks: () => [new Uint8Array(values.buffer)] };
  });
  const folder = scratchFolder();
  writeFileSync(join(folder, "config.json"), JSON.stringify(json));
  await writeSafetensors(join(folder, "model.safetensors"), tensors);
  return folder;
}
