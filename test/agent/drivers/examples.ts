import { readdirSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { parseAllDocuments } from "yaml";
import type { GPUPool } from "../../../src/api/gpu-pool.js";
import type { MoEService } from "../../../src/api/moe-service.js";
import { resourceSchema } from "../../../src/api/validation.js";
import { deepseekV3, qwen30b, qwen235b } from "../../planner/models.js";

const configs = { "deepseek-v3": deepseekV3, "qwen3-235b": qwen235b, "qwen3-30b": qwen30b };

const folder = fileURLToPath(new URL("../../../examples/gpu/", import.meta.url));

/** The pool, the service and the model's config of each example for GPUs. */
export const examples = readdirSync(folder).map((file) => {
  const [pool, service] = parseAllDocuments(readFileSync(folder + file, "utf8")).map((document) => document.toJS());
  return {
    file,
    config: configs[service.metadata.name.replace(/-reshard$/, "")] as object,
    pool: resourceSchema("GPUPool").parse(pool) as GPUPool,
    service: resourceSchema("MoEService").parse(service) as MoEService,
  };
});
