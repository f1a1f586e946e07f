import { z } from "zod";

export const builtinSettingsSchema = z.object({
  name: z.literal("builtin"),
  /** What one rank may use for weights and KV pages together. Without it, enough for both layouts and some KV. */
  memoryBytesPerDevice: z.int().positive().optional(),
  /** Tokens, prefill and decode together, that a step holds for each rank. Decoding never waits for it. */
  maxBatchTokens: z.int().positive().default(512),
  /** Sequences that one rank runs at a time in `ep`. A node runs `devices` times as many in any layout. */
  maxSequences: z.int().positive().default(256),
  /** Sequences that may wait on one node. More are given back to the gateway. */
  maxWaiting: z.int().positive().default(16_384),
  /** `direct` tries a TCP stream between pods and falls back on NATS; `nats` never tries. */
  carrier: z.enum(["direct", "nats"]).default("direct"),
  /** How long a rank waits for another before it names it missing. */
  collectiveTimeoutMs: z.int().positive().default(30_000),
});

export type BuiltinSettings = z.output<typeof builtinSettingsSchema>;
