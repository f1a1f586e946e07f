// One node of one device, in a process of its own.
import { on } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { BuiltinEngine } from "../../src/engine/builtin.js";
import type { NatsAccess } from "../../src/protocol/bus.js";
import { builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import type { GenerationRequest } from "../../src/protocol/generation.js";
import type { Arrangement, Member } from "../../src/protocol/unit.js";
import { at } from "../../src/support/collections.js";
import { silentLogger } from "../../src/support/log.js";

export interface NodeSetup {
  self: Member;
  arrangement: Arrangement;
  modelPath: string;
  nats: NatsAccess;
  ring: string;
}

/** The node answers its load and each generation with "done", and "memory" with what the last one took. */
export type Order = GenerationRequest | "memory";

export interface Taken {
  /** Of the whole unit, and known only to its first node. */
  kvTokens: number;
  workspaceBytes: number;
}

const { self, arrangement, modelPath, nats, ring }: NodeSetup = JSON.parse(process.argv[2] ?? "");
const fail = (error: unknown): never => {
  console.error(error);
  process.exit(1);
};
process.on("disconnect", () => process.exit());

const engine = new BuiltinEngine({
  settings: builtinSettingsSchema.parse({ name: "builtin", prefixCache: false, ring }),
  modelPath,
  devices: 1,
  self,
  nats,
  servicePrefix: "bench",
  rankSubjects: `bench.${arrangement.epoch}`,
  podIp: "127.0.0.1",
  unitSecret: "bench",
  listener: { tokens: () => process.send?.("done"), refused: fail, failed: fail },
  log: silentLogger,
});
await engine.load(arrangement, { calibrate: false }, new AbortController().signal);
process.send?.("done");
let kvTokens = 0;
for await (const [order] of on(process, "message") as AsyncIterable<[Order]>) {
  if (order === "memory") {
    const { workspaceBytes } = at(await engine.rankStats(), 0);
    process.send?.({ kvTokens, workspaceBytes } satisfies Taken);
  } else {
    engine.submit(order);
    // A prompt gets all its pages as its first step begins.
    await nextTurn();
    kvTokens = engine.signals().kvTokensUsed;
  }
}
