import type { Launch } from "../../src/drivers/dialects/dialect.js";
import { type OutsideSettings, outsideSettingsSchema } from "../../src/protocol/outside-settings.js";

/** Qwen3-235B-A22B on the first of two nodes of eight GPUs, unless `changes` say otherwise. */
export function launchOf(settings: Partial<OutsideSettings>, changes: Partial<Launch> = {}): Launch {
  return {
    settings: outsideSettingsSchema.parse(settings),
    model: { heads: 64, kvHeads: 4, experts: 128, weightBytes: 470e9 },
    devices: 8,
    podIp: "127.0.0.1",
    layout: "ep",
    modelPath: "/mnt/model",
    weightsPath: "/mnt/model",
    port: 16_000,
    nodes: 2,
    nodeRank: 0,
    rendezvous: { host: "127.0.0.1", port: 16_001 },
    sleeps: false,
    ...changes,
  };
}
