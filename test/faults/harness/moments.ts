import type { AgentReport } from "../../../src/protocol/reports.js";

export const switchMoments = ["preparing", "prepared", "committing", "committed"] as const;
export const updateMoments = ["staging", "staged", "applying", "applied"] as const;

/** When a fault is injected: between changes, while a unit loads, or in a phase of a switch or of a weight update. */
export const moments = ["serving", "loading", ...switchMoments, ...updateMoments] as const;
export type Moment = (typeof moments)[number];

/** The moments that a report shows, each named with the change that it is part of. */
export function momentsOf({ phase, epoch, switch: progress, update }: AgentReport): Map<string, string> {
  const shown = new Map<string, string>();
  if (phase === "loading") shown.set(phase, `${epoch}`);
  if (progress) shown.set(progress.phase, `${progress.epoch}`);
  if (update) shown.set(update.phase, `${update.epoch}.${update.attempt}`);
  return shown;
}
