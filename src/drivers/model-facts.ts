import { readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { parsePythonJson } from "../model/folder.js";
import { sumOf } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { decodeText, unreadable } from "../support/text.js";
import { shardsOf } from "./checkpoint.js";

/** The little that a driver must know of a model. Whether the architecture runs is for the engine to say. */
export interface ModelFacts {
  heads: number;
  /** 1 under latent attention, whose cache cannot be cut by head. */
  kvHeads: number;
  /** 0 in a dense model. */
  experts: number;
  weightBytes: number;
}

const count = z.int().positive().optional().catch(undefined);

const fieldsSchema = z.object({
  num_attention_heads: count,
  n_heads: count,
  n_head: count,
  num_key_value_heads: count,
  kv_lora_rank: count,
  num_experts: count,
  num_local_experts: count,
  n_routed_experts: count,
  moe_num_experts: count,
});

const configSchema = fieldsSchema.extend({ text_config: fieldsSchema.nullish() });

export function readModelFacts(folder: string): ModelFacts {
  const path = join(folder, "config.json");
  const config = configSchema.safeParse(parsePythonJson(decodeText(read(path), path), path)).data;
  const fields = { ...config, ...config?.text_config };
  const heads = fields.num_attention_heads ?? fields.n_heads ?? fields.n_head;
  if (!heads) throw new InputError(`${path} has no num_attention_heads; is it a language model's configuration?`);
  return {
    heads,
    kvHeads: fields.kv_lora_rank ? 1 : (fields.num_key_value_heads ?? heads),
    experts: fields.num_experts ?? fields.num_local_experts ?? fields.n_routed_experts ?? fields.moe_num_experts ?? 0,
    weightBytes: sumOf(shardsOf(folder), ({ bytes }) => bytes),
  };
}

function read(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw unreadable(path, error);
  }
}
