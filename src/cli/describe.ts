import type { LayoutSwitch, LayoutSwitchStatus } from "../api/layout-switch.js";
import type { RolloutJobStatus } from "../api/rollout-job.js";
import { formatBytes, formatCount, formatDuration } from "../support/format.js";

/** Such as `ep → tp`, or `ep on 2 nodes → ep on 3`. */
export function describeChange({ spec, status }: LayoutSwitch): string {
  const before = status?.plan?.from.members.length;
  const from = status?.from ? `${status.from}${spec.nodes && before ? ` on ${formatCount(before, "node")}` : ""} ` : "";
  return `${from}→ ${spec.to}${spec.nodes ? ` on ${formatCount(spec.nodes, "node")}` : ""}`;
}

/** Says in one line how a finished switch went. */
export function describeSwitch(request: LayoutSwitch): string {
  const { spec, status } = request;
  const subject = `${spec.service} unit ${spec.unit}`;
  if (status?.phase !== "Succeeded") return `${subject} did not switch ${describeChange(request)}: ${status?.message}`;
  if (!status.plan) return `${spec.service} ${status.message}`;
  const how = `in ${formatDuration((status.seconds ?? 0) * 1000)} by ${status.plan.strategy}`;
  const fallback = status.fallbackReason ? `; it fell back, since ${status.fallbackReason}` : "";
  return `${subject} switched ${describeChange(request)} ${how}: ${describeSwitchCost(status)}${fallback}`;
}

export type SwitchCostFields = Pick<
  LayoutSwitchStatus,
  "pauseMs" | "bytesMoved" | "requestsMoved" | "tokensRecomputed"
>;

/** Such as `paused 12 ms, moved 1.2 MB and 4 sequences, recomputed 0 tokens`. */
export function describeSwitchCost({
  pauseMs = 0,
  bytesMoved = 0,
  requestsMoved = 0,
  tokensRecomputed,
}: SwitchCostFields): string {
  const recomputed = tokensRecomputed === undefined ? "" : `, recomputed ${formatCount(tokensRecomputed, "token")}`;
  return `paused ${formatDuration(pauseMs)}, moved ${formatBytes(bytesMoved)} and ${formatCount(requestsMoved, "sequence")}${recomputed}`;
}

export function describeProgress({
  samplesDone = 0,
  samplesTotal = 0,
  tokens = 0,
  secondsLeft,
}: RolloutJobStatus): string {
  const left = secondsLeft ? `, about ${formatDuration(secondsLeft * 1000)} left` : "";
  return `${samplesDone.toLocaleString("en-US")}/${formatCount(samplesTotal, "sample")}, ${formatCount(tokens, "token")}${left}`;
}
