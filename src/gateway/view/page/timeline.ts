import type { SwitchSummary } from "../../../protocol/summary.js";
import { formatDuration } from "../../../support/format.js";
import { type LoadPoint, pointIntervalMs, type TierGoals } from "../state.js";
import { type ChartData, chartWidget } from "./chart.js";
import { make, type Widget, write } from "./dom.js";

/** The stretch of time that the charts show. A row that has only a time is a gap in the record. */
export interface Timeline extends Pick<ChartData, "x" | "range" | "marks"> {
  rows: (Partial<LoadPoint> & { atMs: number })[];
}

const layouts = ["ep", "tp", "cp"] as const;
const shortestMs = 10_000;

export function timelineOf(samples: LoadPoint[], switches: SwitchSummary[], nowMs: number, windowMs: number): Timeline {
  const rows = samples
    .filter(({ atMs }) => atMs >= nowMs - windowMs)
    .flatMap((sample, index, shown): Timeline["rows"] => {
      const skipped = (shown[index + 1]?.atMs ?? 0) - sample.atMs > 6 * pointIntervalMs;
      return skipped ? [sample, { atMs: sample.atMs + pointIntervalMs }] : [sample];
    });
  const marks = switches
    .filter(({ phase, strategy }) => phase === "Succeeded" && strategy)
    .map(({ atMs, from, to, nodes }) => ({
      x: atMs,
      tone: to,
      label: nodes ? `${to} on ${nodes[1]}` : `${from} → ${to}`,
    }));
  const startMs = Math.min(rows[0]?.atMs ?? nowMs, nowMs - shortestMs);
  return { rows, x: rows.map(({ atMs }) => atMs), range: [startMs, nowMs], marks };
}

export function batchWidget(): Widget<Timeline> {
  let rows: Timeline["rows"] = [];
  const [running, waiting] = [make("span", "line"), make("span", "quiet end")];
  const readings = layouts.map((layout) => ({ layout, text: running.appendChild(make("span", "reading")) }));
  const chart = chartWidget({
    series: [...layouts.toReversed().map((tone) => ({ tone, filled: true })), { tone: "quiet", dashed: true }],
    height: 160,
    timed: true,
    whole: true,
    tick: (value) => value.toLocaleString("en-US"),
    onRead(index): void {
      const row = rows[index];
      for (const { layout, text } of readings) {
        const sequences = row?.running?.[layout];
        text.hidden = sequences === undefined;
        write(text, `${sequences?.toLocaleString("en-US")} in ${layout}`, layout);
      }
      write(waiting, `┄ ${row?.waiting?.toLocaleString("en-US") ?? "–"} waiting`);
    },
  });
  const caption = make("figcaption", "line", make("span", "quiet", "Running sequences"), running, waiting);
  return {
    element: make("figure", "chart", caption, chart.element),
    show(timeline): void {
      rows = timeline.rows;
      // Each layout's area stands on those before it, so the tallest is drawn first.
      const byLayout = layouts.map((layout, place) =>
        rows.map(({ running = {} }) =>
          layout in running ? layouts.slice(0, place + 1).reduce((sum, below) => sum + (running[below] ?? 0), 0) : null,
        ),
      );
      chart.show({ ...timeline, y: [...byLayout.reverse(), rows.map(({ waiting }) => waiting || null)] });
    },
  };
}

interface TierTimeline {
  tier: TierGoals;
  /** The tier's place in each sample. */
  index: number;
  timeline: Timeline;
}

export function tierWidget(): Widget<TierTimeline> {
  const title = make("h3");
  const charts = [latencyWidget("First token", "timeToFirstTokenMs"), latencyWidget("Per token", "timePerTokenMs")];
  return {
    element: make("article", "tier", title, make("div", "pair", ...charts.map(({ element }) => element))),
    show(value): void {
      write(title, value.tier.name);
      for (const chart of charts) chart.show(value);
    },
    close(): void {
      for (const chart of charts) chart.close?.();
    },
  };
}

function latencyWidget(title: string, field: "timeToFirstTokenMs" | "timePerTokenMs"): Widget<TierTimeline> {
  let values: (number | null)[] = [];
  let goal: number | undefined;
  const [reading, verdict] = [make("span", "reading"), make("span", "quiet end")];
  const chart = chartWidget({
    series: [{ tone: "trace" }],
    height: 104,
    timed: true,
    tick: (ms) => (ms === 0 ? "0" : formatDuration(ms).replace(".0 ", " ")),
    onRead(index): void {
      const ms = values[index] ?? undefined;
      const missed = ms !== undefined && goal !== undefined && ms > goal;
      if (ms === undefined) write(reading, "–", "quiet");
      else write(reading, formatDuration(ms), goal === undefined ? "trace" : missed ? "bad" : "good");
      write(
        verdict,
        goal === undefined ? "no goal" : `${missed ? "over its goal of" : "goal"} ${formatDuration(goal)}`,
      );
    },
  });
  const caption = make("figcaption", "line", make("span", "quiet", title), reading, verdict);
  return {
    element: make("figure", "chart", caption, chart.element),
    show({ tier, index, timeline }): void {
      [values, goal] = [timeline.rows.map((row) => row[field]?.[index] ?? null), tier[field]];
      chart.show({ ...timeline, y: [values], goal, marks: timeline.marks?.map(({ x, tone }) => ({ x, tone })) });
    },
    close: chart.close,
  };
}
