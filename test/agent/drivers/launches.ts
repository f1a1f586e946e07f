import type { ServerLaunch } from "../../../src/agent/drivers/adapters/adapter.js";
import type { ModelSummary } from "../../../src/agent/drivers/model-summary.js";
import { shapeOf } from "../../../src/planner/shape/read.js";
import { type ExternalSettings, externalSettingsSchema } from "../../../src/protocol/engine-settings.js";
import { qwen235b } from "../../planner/models.js";

/** What a driver would read of a checkpoint with this config. */
export function summaryOf(config: object, weightBytes = 1): ModelSummary {
  const shape = shapeOf(config, "config.json");
  const [{ heads, kvHeads }] = shape.mixers;
  return { type: shape.type, heads, kvHeads, experts: shape.experts?.count ?? 0, weightBytes, shape };
}

/** Qwen3-235B-A22B on the first of two nodes of eight GPUs, unless `changes` say otherwise. */
export function launchOf(settings: Partial<ExternalSettings>, changes: Partial<ServerLaunch> = {}): ServerLaunch {
  return {
    settings: externalSettingsSchema.parse(settings),
    model: summaryOf(qwen235b, 470e9),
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
