import { createHash } from "node:crypto";
import { deploy } from "../../../planner/cost/deployment.js";
import { feedForwardProblem } from "../../../planner/cost/divisibility.js";
import { platformOf } from "../memory.js";
import type { DriverConfig } from "./adapter.js";

/** An engine takes one seed per request, so each sample gets its own. */
export function deriveSeed(...parts: number[]): number {
  return createHash("sha256").update(parts.join()).digest().readUInt32BE() >>> 1;
}

/** Both engines give a rank whole heads, and copy a KV head when there are fewer than ranks. */
export function slicingObstacle(config: DriverConfig): string | undefined {
  const { model, devices } = config;
  const { heads, kvHeads } = model;
  if (heads % devices !== 0) return `${heads} attention heads cannot be split over ${devices} devices`;
  if (kvHeads % devices !== 0 && devices % kvHeads !== 0) {
    return `${kvHeads} KV heads cannot be split over ${devices} devices`;
  }
  return feedForwardObstacle(config, "tp");
}

/** Why the engine would refuse to cut the feed-forward weights over one node. A strategy's own limits do not count. */
export function feedForwardObstacle(config: DriverConfig, layout: "ep" | "tp"): string | undefined {
  const { shape } = config.model;
  return shape && feedForwardProblem(deploy({ ...platformOf(config, shape), switchStrategy: undefined }, layout, 1));
}
