import type { decide } from "../../src/policy/index.js";
import { runScenario, type Scenario } from "../../src/policy/simulator/scenario.js";
import { at } from "../../src/support/collections.js";

/** Runs in `ep` while more than `threshold` sequences remain, and then in `tp`. One that starts in `tp` prefills there. */
function schedule(threshold: number): typeof decide {
  return ({ units, tiers = [] }, _, history) => {
    const { layout, nodes, phase, signals } = at(units, 0);
    const left = (signals?.running ?? 0) + (signals?.waiting ?? 0) + at(tiers, 0).queued;
    const prefilled = (signals?.generatedTokens ?? 0) > 4 * (signals?.running ?? 0);
    const to = left > threshold && (layout === "ep" || prefilled) ? "ep" : "tp";
    const action = { type: "switch", cause: "Throughput", unit: 0, to, nodes, reason: "", numbers: {} } as const;
    return {
      actions: to !== layout && phase === "serving" && left > 0 ? [action] : [],
      holds: [],
      stale: false,
      history,
    };
  };
}

/**
 * The seconds of the best schedule, found by playing them: either layout to start in, and every batch at which to turn
 * to `tp`, in steps of a fifth. After its prefill a rollout's batch only falls, so further switches would not help.
 */
export function bestSchedule(scenario: Omit<Scenario, "layouts">): number {
  let best = Number.POSITIVE_INFINITY;
  for (let threshold = scenario.requests.length; threshold >= 1; threshold = Math.floor(threshold / 1.25)) {
    const fromEp = runScenario({ ...scenario, layouts: ["ep", "tp"] }, schedule(threshold));
    const fromTp = runScenario({ ...scenario, layouts: ["tp", "ep"] }, schedule(threshold));
    const seconds = Math.min(fromEp.seconds, fromTp.seconds);
    // Past the best point, staying longer in `ep` only gets worse.
    if (seconds > 1.04 * best) break;
    best = Math.min(best, seconds);
  }
  return best;
}
