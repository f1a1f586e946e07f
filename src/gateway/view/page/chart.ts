import type UPlot from "uplot";
import { make, type Widget } from "./dom.js";

export interface ChartSeries {
  tone: string;
  filled?: boolean;
  dashed?: boolean;
}

export interface ChartOptions {
  series: ChartSeries[];
  height: number;
  /** Otherwise x counts steps. */
  timed: boolean;
  tick(value: number): string;
  whole?: boolean;
  /** Gets the index under the pointer, or else the last. */
  onRead(index: number): void;
}

export interface ChartData {
  x: number[];
  y: (number | null)[][];
  range: [number, number];
  /** A dashed line across. */
  goal?: number;
  /** Lines down. */
  marks?: { x: number; tone: string; label?: string }[];
}

const font = "11px Inter, system-ui, sans-serif";
const wholeSteps = [0, 1, 2, 3, 4, 5, 6].flatMap((power) => [1, 2, 5].map((digit) => digit * 10 ** power));

/** Read at each drawing, so that a chart follows the system's change between light and dark. */
function colour(tone: string): string {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${tone}`).trim();
}

export function chartWidget({ series, height, timed, tick, whole, onRead }: ChartOptions): Widget<ChartData> {
  const element = make("div");
  let data: ChartData = { x: [], y: [], range: [0, 1] };
  const read = ({ cursor }: UPlot): void => onRead(cursor.idx ?? data.x.length - 1);
  const axis = { font, stroke: () => colour("quiet"), ticks: { show: false }, gap: 4 };
  const options: UPlot.Options = {
    width: 300,
    height,
    ms: 1,
    padding: [8, timed ? 4 : 14, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false }, points: { show: false }, sync: timed ? { key: "time" } : undefined },
    scales: {
      x: { time: timed, range: () => data.range },
      y: { range: (_, low, high) => [Math.min(0, low), 1.15 * Math.max(high, data.goal ?? 0, whole ? 2 : 0) || 1] },
    },
    axes: [
      {
        ...axis,
        size: 20,
        space: 64,
        grid: { show: false },
        ...(timed ? { values: clockTimes } : { incrs: wholeSteps }),
      },
      {
        ...axis,
        size: 52,
        space: 26,
        incrs: whole ? wholeSteps : undefined,
        grid: { stroke: () => colour("line"), width: 1 },
        values: (_, ticks) => ticks.map((value) => (isEmpty(data) ? "" : tick(value))),
      },
    ],
    series: [{}, ...series.map(styleOf)],
    hooks: { draw: [(self) => drawLines(self, data)], setCursor: [read] },
  };
  const plot = new uPlot(options, [[], ...series.map(() => [])], element);
  const observer = new ResizeObserver(
    () => element.clientWidth > 0 && plot.setSize({ width: element.clientWidth, height }),
  );
  observer.observe(element);
  return {
    element,
    show(next): void {
      data = next;
      plot.setData([next.x, ...next.y]);
      read(plot);
    },
    close(): void {
      observer.disconnect();
      plot.destroy();
    },
  };
}

function isEmpty({ y, goal }: ChartData): boolean {
  return goal === undefined && y.every((values) => values.every((value) => value === null));
}

/** Leaves out a time that the chart's right edge would cut. */
function clockTimes(plot: UPlot, ticks: number[], _axis: number, _space: number, stepMs: number): string[] {
  const format = { timeStyle: stepMs < 60_000 ? "medium" : "short" } as const;
  const fits = (ms: number): boolean => plot.valToPos(ms, "x") < plot.bbox.width / uPlot.pxRatio - 22;
  return ticks.map((ms) => (fits(ms) ? new Date(ms).toLocaleTimeString("en-GB", format) : ""));
}

function styleOf({ tone, filled, dashed }: ChartSeries): UPlot.Series {
  return {
    stroke: () => colour(tone),
    fill: filled ? () => `color-mix(in srgb, ${colour(tone)} 20%, ${colour("card")})` : undefined,
    width: dashed ? 1 : 1.75,
    dash: dashed ? [3, 3] : undefined,
    paths: filled || dashed ? uPlot.paths.stepped?.({ align: 1 }) : undefined,
    // A value with no neighbour makes no line.
    points: { show: false, size: 4, fill: () => colour(tone), filter: filled || dashed ? null : lonePoints },
  };
}

function lonePoints({ data }: UPlot, series: number): number[] | null {
  const values = [...(data[series] ?? [])];
  const has = (index: number): boolean => typeof values[index] === "number";
  const lone = [...values.keys()].filter((index) => has(index) && !has(index - 1) && !has(index + 1));
  return lone.length > 0 ? lone : null;
}

function drawLines(plot: UPlot, { goal, marks = [], range: [first, last] }: ChartData): void {
  const { ctx, bbox } = plot;
  const pixel = uPlot.pxRatio;
  const line = (tone: string, dash: number[], from: [number, number], to: [number, number]): void => {
    ctx.strokeStyle = ctx.fillStyle = colour(tone);
    ctx.setLineDash(dash.map((length) => length * pixel));
    ctx.beginPath();
    ctx.moveTo(...from);
    ctx.lineTo(...to);
    ctx.stroke();
  };
  ctx.save();
  Object.assign(ctx, { lineWidth: pixel, textAlign: "left", textBaseline: "top" });
  ctx.font = `600 ${font.replace("11", `${11 * pixel}`)}`;
  if (goal !== undefined) {
    const y = plot.valToPos(goal, "y", true);
    line("bad", [5, 4], [bbox.left, y], [bbox.left + bbox.width, y]);
  }
  let freeFrom = 0;
  for (const mark of marks.filter(({ x }) => x >= first && x <= last).sort((a, b) => a.x - b.x)) {
    const x = plot.valToPos(mark.x, "x", true);
    line(mark.tone, [], [x, bbox.top], [x, bbox.top + bbox.height]);
    if (!mark.label || x < freeFrom) continue;
    ctx.fillText(mark.label, x + 5 * pixel, bbox.top);
    freeFrom = x + ctx.measureText(mark.label).width + 10 * pixel;
  }
  ctx.restore();
}
