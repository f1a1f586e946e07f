import type { LayoutSwitch, LayoutSwitchStatus } from "../../api/layout-switch.js";
import type { RolloutJobStatus } from "../../api/rollout-job.js";
import { bytes, count, duration } from "../../support/words.js";

/** Such as `ep → tp`, or `ep on 2 nodes → ep on 3`. */
export function change({ spec, status }: LayoutSwitch): string {
  const before = status?.plan?.from.members.length;
  const from = status?.from ? `${status.from}${spec.nodes && before ? ` on ${count(before, "node")}` : ""} ` : "";
  return `${from}→ ${spec.to}${spec.nodes ? ` on ${count(spec.nodes, "node")}` : ""}`;
}

/** How a finished switch went. */
export function outcome(request: LayoutSwitch): string {
  const { spec, status } = request;
  const subject = `${spec.service} unit ${spec.unit}`;
  if (status?.phase !== "Succeeded") return `${subject} did not switch ${change(request)}: ${status?.message}`;
  if (!status.plan) return `${spec.service} ${status.message}`;
  const how = `in ${duration((status.seconds ?? 0) * 1000)} by ${status.plan.strategy}`;
  const fallback = status.fallbackReason ? `; it fell back, since ${status.fallbackReason}` : "";
  return `${subject} switched ${change(request)} ${how}: ${cost(status)}${fallback}`;
}

export type SwitchCost = Pick<LayoutSwitchStatus, "pauseMs" | "bytesMoved" | "requestsMoved" | "tokensRecomputed">;

/** Such as `paused 12 ms, moved 1.2 MB and 4 sequences, recomputed 0 tokens`. */
export function cost({ pauseMs = 0, bytesMoved = 0, requestsMoved = 0, tokensRecomputed }: SwitchCost): string {
  const recomputed = tokensRecomputed === undefined ? "" : `, recomputed ${count(tokensRecomputed, "token")}`;
  return `paused ${duration(pauseMs)}, moved ${bytes(bytesMoved)} and ${count(requestsMoved, "sequence")}${recomputed}`;
}

export function progress({ samplesDone = 0, samplesTotal = 0, tokens = 0, secondsLeft }: RolloutJobStatus): string {
  const left = secondsLeft ? `, about ${duration(secondsLeft * 1000)} left` : "";
  return `${samplesDone.toLocaleString("en-US")}/${count(samplesTotal, "sample")}, ${count(tokens, "token")}${left}`;
}
