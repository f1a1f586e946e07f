import { relative, resolve } from "node:path";
import type { TrainingJob } from "../../api/training-job.js";
import type { StepRecord } from "../../protocol/training.js";
import { sumOf } from "../../support/collections.js";
import { count, duration } from "../../support/words.js";

const barWidth = 20;

/** What a change to a TrainingJob means to the user of `moeshift up`, line by line. */
export function trainingNews(
  { metadata: { name }, spec, status }: TrainingJob,
  previous: TrainingJob | undefined,
): string[] {
  const before = previous?.status;
  if (!status) return [];
  const lines: string[] = [];
  if (status.restarts !== before?.restarts) lines.push(`${name} restarts: ${status.message}`);
  else if (status.message?.startsWith("waiting for nodes") && status.message !== before?.message) {
    lines.push(`${name} is ${status.message}`);
  }
  const opened = status.activity !== undefined && before?.activity === undefined;
  if (opened) lines.push(`${name} trains on ${count(status.pods ?? 0, "node")} (${status.plan})`);
  for (const record of status.history ?? []) {
    if (record.step > (before?.step ?? 0)) lines.push(`${name} step ${record.step}/${spec.steps}: ${stepText(record)}`);
  }
  if (status.phase === "Succeeded" && before?.phase !== "Succeeded") {
    const folder = resolve(spec.checkpoints.path, status.checkpoint ?? "");
    const near = relative("", folder);
    lines.push(`${name} finished: ${trend(status.history ?? [])}, in ${near.startsWith("..") ? folder : near}`);
  }
  return lines;
}

function stepText({ reward, meanTokens, rolloutSeconds, updateSeconds }: StepRecord): string {
  const bar = reward >= 0 && reward <= 1 ? ` ${"█".repeat(Math.round(reward * barWidth)).padEnd(barWidth, "░")}` : ",";
  const times = `rollout ${duration(rolloutSeconds * 1000)}, update ${duration(updateSeconds * 1000)}`;
  return `reward ${reward.toFixed(3)}${bar} ${Math.round(meanTokens)} tokens a sample, ${times}`;
}

/** One step's reward depends on its prompts, so this compares the first and the last quarter of the steps. */
function trend(history: StepRecord[]): string {
  const size = Math.ceil(history.length / 4);
  const mean = (records: StepRecord[]): string => (sumOf(records, ({ reward }) => reward) / size).toFixed(3);
  return `reward ${mean(history.slice(0, size))} → ${mean(history.slice(-size))} (means of ${count(size, "step")})`;
}
