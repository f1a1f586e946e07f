import type { RolloutJobSummary, TrainingJobSummary } from "../../../protocol/summary.js";
import { formatCount, formatDuration } from "../../../support/format.js";
import { chartWidget } from "./chart.js";
import { facts, make, phaseTone, type Widget, write } from "./dom.js";

interface Progress {
  name: string;
  phase: string;
  fraction: number;
  text: string;
}

function progressWidget(): Widget<Progress> {
  const [title, state, detail] = [make("h3"), make("span", "pill"), make("span", "quiet end")];
  const bar = make("progress");
  return {
    element: make("li", "", make("div", "line", title, state, detail), bar),
    show({ name, phase, fraction, text }): void {
      write(title, name);
      write(state, phase, phaseTone(phase));
      write(detail, text);
      bar.ariaLabel = name;
      bar.value = fraction;
    },
  };
}

export function rolloutWidget(): Widget<RolloutJobSummary> {
  const { element, show } = progressWidget();
  return {
    element,
    show({ name, phase, samplesDone = 0, samplesTotal, tokens, seconds, secondsLeft }): void {
      const text = facts(
        samplesTotal !== undefined && `${samplesDone.toLocaleString("en-US")}/${formatCount(samplesTotal, "sample")}`,
        tokens !== undefined && formatCount(tokens, "token"),
        phase === "Running" && !!secondsLeft && `about ${formatDuration(secondsLeft * 1000)} left`,
        phase === "Succeeded" && seconds !== undefined && formatDuration(seconds * 1000),
      );
      show({ name, phase, fraction: samplesTotal ? samplesDone / samplesTotal : 0, text });
    },
  };
}

export function trainingWidget(): Widget<TrainingJobSummary> {
  let rewards: TrainingJobSummary["rewards"] = [];
  const { element, show } = progressWidget();
  const reading = make("span", "reading");
  const chart = chartWidget({
    series: [{ tone: "good" }],
    height: 104,
    timed: false,
    tick: (reward) => `${Number(reward.toPrecision(3))}`,
    onRead(index): void {
      const [step, reward] = rewards[index] ?? [];
      write(reading, reward === undefined ? "–" : `${reward.toFixed(3)} at step ${step}`, "good");
    },
  });
  const caption = make("figcaption", "line", make("span", "quiet", "Mean reward"), reading);
  element.append(make("figure", "chart", caption, chart.element));
  return {
    element,
    show({ name, phase, activity, step, steps, ...job }): void {
      rewards = job.rewards;
      show({
        name,
        phase,
        fraction: step / steps,
        text: facts(`step ${step}/${steps}`, phase === "Running" && activity),
      });
      const x = rewards.map(([step]) => step);
      const [first = 1] = x;
      chart.show({ x, y: [rewards.map(([, reward]) => reward)], range: [first, Math.max(step, first + 4)] });
    },
    close: chart.close,
  };
}
