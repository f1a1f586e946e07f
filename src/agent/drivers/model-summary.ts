import { readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { parsePythonJson } from "../../model/loader/folder.js";
import { shapeOf } from "../../planner/shape/read.js";
import type { ModelShape } from "../../planner/shape/shape.js";
import { isRecord, sumOf } from "../../support/collections.js";
import { InputError, unlessInputError } from "../../support/errors.js";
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
const countSchema = z.union([positive, z.array(positive).transform(([first]) => first)]);
const configSchema = z.looseObject({ text_config: z.looseObject({}).nullish() });

/** The first of the named fields that holds a count. Unlike the planner, this passes over a malformed one. */
function countIn(section: unknown, ...names: string[]): number | undefined {
  return isRecord(section) ? names.map((name) => countSchema.safeParse(section[name]).data).find(Boolean) : undefined;
}

export function readModelSummary(folder: string): ModelSummary {
  const path = join(folder, "config.json");
  const json = readConfig(path);
  const config = configSchema.safeParse(json).data;
  const fields = { ...config, ...config?.text_config };
  const heads = countIn(fields, "num_attention_heads", "n_heads", "n_head");
  if (!heads) throw new InputError(`${path} has no num_attention_heads; is it a language model's configuration?`);
  const shape = unlessInputError(() => shapeOf(json, path));
  const counted = countIn(fields, "num_experts", "num_local_experts", "n_routed_experts", "moe_num_experts");
  return {
    type: z.string().safeParse(config?.model_type).data,
    heads,
    kvHeads: countIn(fields, "kv_lora_rank") ? 1 : (countIn(fields, "num_key_value_heads") ?? heads),
    experts: counted ?? shape?.experts?.count ?? countIn(config?.ffn_config, "moe_num_experts") ?? 0,
    weightBytes: sumOf(weightFileStats(folder), ({ bytes }) => bytes),
    shape,
  };
}

/** Throws an `InputError` that says what the config lacks. */
export function readModelShape(folder: string): ModelShape {
  const path = join(folder, "config.json");
  return shapeOf(readConfig(path), path);
}

function readConfig(path: string): unknown {
  try {
    return parsePythonJson(decodeText(readFileSync(path), path), path);
  } catch (error) {
    throw error instanceof InputError ? error : unreadable(path, error);
  }
}
