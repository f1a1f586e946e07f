import { readdirSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { parseAllDocuments } from "yaml";
import type { GPUPool } from "../../src/api/gpu-pool.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { resourceSchema } from "../../src/api/parse.js";

const folder = fileURLToPath(new URL("../../examples/gpu/", import.meta.url));

/** The pool and the service of each example for GPUs. */
export const examples = readdirSync(folder).map((file) => {
  const [pool, service] = parseAllDocuments(readFileSync(folder + file, "utf8")).map((document) => document.toJS());
  return {
    file,
    pool: resourceSchema("GPUPool").parse(pool) as GPUPool,
    service: resourceSchema("MoEService").parse(service) as MoEService,
  };
});
