import { ApiError } from "../api-error.js";
import type { Agent, Fleet } from "./fleet.js";
import type { Job } from "./job.js";
import type { TierTraffic } from "./traffic.js";

/** Checks come once per lease interval. A sample that misses this many in a row is lost. */
const checksUntilLost = 4;
const checksUntilPromoted = 3;

/** Counts one check against each agent and sample. */
export function lostJobs(sent: Job[], fleet: Fleet): Job[] {
  const inDoubt = fleet.check();
  return sent.filter(
    ({ attempt, unfinished }) =>
      attempt &&
      !inDoubt.has(attempt.agent.report.unit) &&
      unfinished.some((sample) => sample.check() >= checksUntilLost),
  );
}

/** Engines obey priority strictly, so a starved tier gets its oldest job through as an urgent one. */
export function starvedJobs(tiers: TierTraffic[]): Job[] {
  let moreUrgentServed = false;
  return tiers.flatMap((traffic) => {
    const served = traffic.check(moreUrgentServed);
    moreUrgentServed ||= served;
    if (traffic.starvedChecks < checksUntilPromoted) return [];
    return [...traffic.jobs].find((job) => job.priority > 0) ?? [];
  });
}

export function jobsHeldSince(sinceMs: number, tiers: TierTraffic[]): Job[] {
  return tiers.flatMap(({ jobs }) => [...jobs]).filter(({ attempt, heardAt }) => !attempt && heardAt <= sinceMs);
}

export function heldTooLong(serving: Agent[], weightVersion: string, holdMs: number): ApiError {
  const lack = serving.every(({ stale }) => stale) ? `weights ${weightVersion}` : "room for this request";
  const cause = serving.length > 0 ? `no unit had ${lack}` : "no unit was serving";
  return new ApiError(503, "service_unavailable", `${cause} for ${holdMs / 1000} s`);
}
