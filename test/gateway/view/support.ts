import express from "express";
import { onTestFinished } from "vitest";
import { serviceTiers } from "../../../controllers/pods/gateway.js";
import { authMiddleware } from "../../../src/gateway/auth.js";
import { ViewRecorder } from "../../../src/gateway/view/recorder.js";
import { viewRoutes } from "../../../src/gateway/view/routes.js";
import { Subjects } from "../../../src/protocol/subjects.js";
import type { World } from "../../controllers/world.js";
import { serve } from "../../support/http.js";

const service = { namespace: "default", name: "demo" };
export const subjects = new Subjects(service);

/** The sizes of Qwen3-30B-A3B. */
const config = {
  model_type: "qwen3_moe",
  vocab_size: 151_936,
  hidden_size: 2048,
  num_hidden_layers: 48,
  num_attention_heads: 32,
  num_key_value_heads: 4,
  head_dim: 128,
  intermediate_size: 6144,
  num_experts: 128,
  num_experts_per_tok: 8,
  moe_intermediate_size: 768,
};

/** The live view of a world's service `demo`, as a gateway would keep it. */
export async function viewOf(world: World) {
  const tiers = serviceTiers(world.get("MoEService", "demo").spec);
  const recorder = new ViewRecorder({ service, tiers }, world.bus, world.clock);
  onTestFinished(() => recorder.close());
  world.bus.publish(subjects.modelReports, { startedAtMs: 0, config });
  await world.clock.advance(500);
  return {
    serve: () => serve(express().use(viewRoutes(recorder)(authMiddleware({ api: [], control: [] }).control))),
    /** The second of two polls, as the page makes them. */
    async look(sinceMs = 0) {
      recorder.state(sinceMs);
      await world.clock.advance(500);
      return recorder.state(sinceMs);
    },
  };
}

/** Gives a job a status, behind the back of its controller. */
export async function setStatus(world: World, kind: "RolloutJob" | "TrainingJob", name: string, status: object) {
  await world.cluster.updateStatus({ ...world.get(kind, name), status } as never);
}
