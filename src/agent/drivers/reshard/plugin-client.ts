import { z } from "zod";
import type { ControlApi } from "../adapters/adapter.js";
import {
  blocksSchema,
  descriptionSchema,
  type MovePlan,
  type RankDescription,
  type RequestBlocks,
} from "./protocol.js";

const replySchema = z.object({
  results: z.array(z.array(z.object({ value: z.unknown().optional(), error: z.string().optional() }))),
});

/**
 * Calls the plugin in a server's workers. A result has an entry for each rank. The server must be paused, because a
 * data-parallel rank that is still stepping would wait for one that is already in the call.
 */
export class PluginClient {
  constructor(private readonly control: ControlApi) {}

  describe(): Promise<RankDescription[]> {
    return this.call("describe", descriptionSchema);
  }

  checksums(): Promise<string[][]> {
    return this.call("checksum", z.array(z.string()));
  }

  /** The blocks of the requests that the pause has aborted, by their keys. */
  aborted(): Promise<Record<string, RequestBlocks>[]> {
    return this.call("aborted", z.record(z.string(), blocksSchema));
  }

  async move(move: MovePlan): Promise<void> {
    await this.call("move", z.null(), JSON.stringify(move));
  }

  /** Reads all of a checkpoint but the routed experts, and leaves the shared buffers undefined. */
  async reloadOwnWeights(path: string): Promise<void> {
    await this.call("reload_own_weights", z.null(), path);
  }

  private async call<T>(method: string, schema: z.ZodType<T>, ...args: string[]): Promise<T[]> {
    const reply = await this.control.post("/collective_rpc", { method: `moeshift_${method}`, args });
    const { results } = replySchema.parse(JSON.parse(reply));
    return results.flat().map(({ value, error }, rank) => {
      if (error !== undefined) throw new Error(`rank ${rank} raised ${error}`);
      return schema.parse(value);
    });
  }
}
