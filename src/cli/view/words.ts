import type { LayoutSwitch } from "../../api/layout-switch.js";
import type { RolloutJobStatus } from "../../api/rollout-job.js";

export function count(amount: number, noun: string): string {
  return `${amount.toLocaleString("en-US")} ${noun}${amount === 1 ? "" : /(ch|s)$/.test(noun) ? "es" : "s"}`;
}

export function bytes(amount: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(amount, 1)) / 3), 4);
  return `${(amount / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function duration(ms: number): string {
  if (ms < 10) return `${Math.round(ms * 10) / 10} ms`;
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 120_000) return `${(ms / 1000).toFixed(1)} s`;
  return ms < 7_200_000 ? `${Math.round(ms / 60_000)} min` : `${Math.round(ms / 3_600_000)} h`;
}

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
  const { seconds = 0, pauseMs = 0, bytesMoved = 0, requestsMoved = 0 } = status;
  const figures = `paused ${duration(pauseMs)}, moved ${bytes(bytesMoved)} and ${count(requestsMoved, "sequence")}`;
  return `${subject} switched ${change(request)} in ${duration(seconds * 1000)}: ${figures}`;
}

export function progress({ samplesDone = 0, samplesTotal = 0, tokens = 0, secondsLeft }: RolloutJobStatus): string {
  const left = secondsLeft ? `, about ${duration(secondsLeft * 1000)} left` : "";
  return `${samplesDone.toLocaleString("en-US")}/${count(samplesTotal, "sample")}, ${count(tokens, "token")}${left}`;
}
