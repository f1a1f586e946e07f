import type { Layer, Limits, Pipeline } from "./problem.js";
import { StageSpace } from "./stage-space.js";
import { pipelineWithin } from "./within.js";

/** Plans whose times differ by less than this fraction count as equal. */
const tolerance = 1e-11;

/**
 * The pipeline whose slowest stage is fastest, or nothing if none fits: Piper (Tarnawski et al., NeurIPS 2021).
 * A time limit near the optimum prunes best, so the search climbs from a lower bound before it bisects.
 */
export function planPipeline(layers: Layer[], limits: Limits): Pipeline | undefined {
  const space = new StageSpace(layers, limits);
  const { seconds, deviceSeconds } = space.floor(space.whole);
  let tooFast = Math.max(deviceSeconds / limits.devices, seconds / limits.microBatches);
  let best: Pipeline | undefined;
  for (const margin of [0.02, 0.08, 0.3, 1, Number.POSITIVE_INFINITY]) {
    const limit = tooFast * (1 + margin) || margin;
    best = pipelineWithin(space, limit);
    if (best) break;
    tooFast = limit;
  }
  // A plan that is found is often faster than was asked, so every third question is whether any beats the best.
  for (let round = 1; best && best.seconds * (1 - tolerance) > tooFast; round++) {
    const limit = round % 3 === 0 ? best.seconds * (1 - tolerance) : (tooFast + best.seconds) / 2;
    const found = pipelineWithin(space, limit);
    if (found) best = found;
    else tooFast = limit;
  }
  return best;
}
