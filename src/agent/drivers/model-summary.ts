import { readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { parsePythonJson } from "../../model/loader/folder.js";
import { shapeOf } from "../../planner/shape/read.js";
import type { ModelShape } from "../../planner/shape/shape.js";
import { sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { decodeText, unreadable } from "../../support/text.js";
import { weightFileStats } from "./checkpoint.js";

/** What a driver needs from config.json. Whether the architecture runs at all is for the engine to say. */
export interface ModelSummary {
  /** The config's `model_type`. */
  type: string | undefined;
  heads: number;
  /** 1 under latent attention, whose cache cannot be cut by head. */
  kvHeads: number;
  /** 0 in a dense model. */
  experts: number;
  weightBytes: number;
  /** For the memory model. It is absent when the planner cannot read the config, which the engine may still run. */
  shape?: ModelShape | undefined;
}

const positive = z.int().positive();
/** Some families list a count for each layer or modality. */
const count = z
  .union([positive, z.array(positive).transform(([first]) => first)])
  .optional()
  .catch(undefined);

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

const configSchema = fieldsSchema.extend({
  model_type: z.string().optional().catch(undefined),
  text_config: fieldsSchema.nullish(),
  ffn_config: fieldsSchema.optional().catch(undefined),
});

export function readModelSummary(folder: string): ModelSummary {
  const path = join(folder, "config.json");
  const json = readConfig(path);
  const config = configSchema.safeParse(json).data;
  const fields = { ...config, ...config?.text_config };
  const heads = fields.num_attention_heads ?? fields.n_heads ?? fields.n_head;
  if (!heads) throw new InputError(`${path} has no num_attention_heads; is it a language model's configuration?`);
  const shape = shapeIfKnown(json, path);
  const counted = fields.num_experts ?? fields.num_local_experts ?? fields.n_routed_experts ?? fields.moe_num_experts;
  return {
    type: config?.model_type,
    heads,
    kvHeads: fields.kv_lora_rank ? 1 : (fields.num_key_value_heads ?? heads),
    experts: counted ?? shape?.experts?.count ?? config?.ffn_config?.moe_num_experts ?? 0,
    weightBytes: sumOf(weightFileStats(folder), ({ bytes }) => bytes),
    shape,
  };
}

/** Throws an `InputError` that says what the config lacks. */
export function readModelShape(folder: string): ModelShape {
  const path = join(folder, "config.json");
  return shapeOf(readConfig(path), path);
}

function shapeIfKnown(json: unknown, path: string): ModelShape | undefined {
  try {
    return shapeOf(json, path);
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

function readConfig(path: string): unknown {
  return parsePythonJson(decodeText(read(path), path), path);
}

function read(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw unreadable(path, error);
  }
}
