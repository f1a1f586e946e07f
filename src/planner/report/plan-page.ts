import { duration, rounded } from "../../support/figures.js";
import type { Plan, PlanRequest, Point, Size } from "../plan.js";
import type { TierGoal } from "../types.js";
import type { Chart, Page, Table } from "./page.js";

const frontierRows = 14;

export function goalText({ name, timeToFirstTokenMs, timePerTokenMs }: TierGoal): string {
  const goals = [
    ...(timeToFirstTokenMs === undefined ? [] : [`${duration(timeToFirstTokenMs)} to the first token`]),
    ...(timePerTokenMs === undefined ? [] : [`${duration(timePerTokenMs)} per token`]),
  ];
  return `${name} (${goals.join(", ") || "no goal"})`;
}

/** `price` is that of one device for an hour. */
export function planPage(request: PlanRequest, plan: Plan, price?: number): Page {
  const { shape, accelerator, precision = shape.precision } = request.platform;
  const costLabel = price === undefined ? "GPU-hours/M tokens" : "Cost/M tokens";
  const cost = (point: Point): number => rounded(point.gpuHoursPerMillionTokens * (price ?? 1));
  const table = (title: string, points: Point[]): Table => ({
    title,
    head: ["Layout", "Size", "Concurrency", "First token", "Per token", "Tokens/s", costLabel, "MFU"],
    rows: points.map((point) => [
      point.slicing === "1d" && point.attentionBy === "heads"
        ? point.layout
        : `${point.layout} ${point.slicing} by ${point.attentionBy}`,
      sizeText(point),
      point.concurrency,
      duration(point.ttftMs),
      duration(point.tpotMs),
      rounded(point.outputTokensPerSecond),
      cost(point),
      `${(100 * point.mfu).toFixed(1)}%`,
    ]),
  });
  const chart: Chart = {
    title: "Each layout's frontier",
    xLabel: "ms per token",
    yLabel: costLabel,
    logarithmic: true,
    series: Object.entries(plan.layouts).map(([label, points]) => ({
      label,
      x: points.map((point) => point.tpotMs),
      y: points.map(cost),
    })),
  };
  const stride = Math.ceil(plan.frontier.length / frontierRows);
  const shown = plan.frontier.filter((_, index) => index % stride === 0 || index === plan.frontier.length - 1);
  return {
    title: `${shape.type} in ${precision} on ${accelerator.name}`,
    paragraphs: [
      `Modelled, for ${request.inputTokens} input and ${request.outputTokens} output tokens. A size is nodes × devices.`,
      ...shape.notes.map((note) => `Note: ${note}.`),
    ],
    sections: [
      chart,
      table("Latency and cost frontier", shown),
      ...plan.tiers.map((tier) =>
        table(`${tier.ranking.length > 0 ? "Best" : "No layout meets the goal"} for ${goalText(tier)}`, tier.ranking),
      ),
      ...(plan.crossovers.length > 0 ? [crossoverTable(plan)] : []),
    ],
  };
}

function sizeText({ nodes, devicesPerNode }: Size): string {
  return `${nodes}×${devicesPerNode}`;
}

function crossoverTable({ crossovers }: Plan): Table {
  return {
    title: "Where ep overtakes tp",
    head: ["Size", "Batch", "Because of", "Switch to tp", "Switch to ep"],
    rows: crossovers.map((one) => [
      sizeText(one),
      one.batch ?? "never",
      one.because ?? "",
      duration(one.switchMs.epToTp),
      duration(one.switchMs.tpToEp),
    ]),
  };
}
