import { formatGibibytes, formatPercent, rounded, roundedDuration } from "../../support/format.js";
import type { ModelDeployment } from "../cost/deployment.js";
import type { TierGoal } from "../cost/serving.js";
import type { DeploymentEstimate } from "../estimate.js";
import type { LayoutRanking, OperatingPoint, PlanRequest, UnitSize } from "../plan.js";
import type { ReportChart, ReportPage, ReportTable } from "./html.js";

const frontierRows = 14;

export function goalText({ name, timeToFirstTokenMs, timePerTokenMs }: TierGoal): string {
  const goals = [
    ...(timeToFirstTokenMs === undefined ? [] : [`${roundedDuration(timeToFirstTokenMs)} to the first token`]),
    ...(timePerTokenMs === undefined ? [] : [`${roundedDuration(timePerTokenMs)} per token`]),
  ];
  return `${name} (${goals.join(", ") || "no goal"})`;
}

/** The report of `moeshift plan`. `price` is that of one device for an hour. */
export function planPage(request: PlanRequest, plan: LayoutRanking, price?: number): ReportPage {
  const { shape, accelerator, precision = shape.precision } = request.platform;
  const costLabel = price === undefined ? "GPU-hours/M tokens" : "Cost/M tokens";
  const cost = (point: OperatingPoint): number => rounded(point.gpuHoursPerMillionTokens * (price ?? 1));
  const table = (title: string, points: OperatingPoint[]): ReportTable => ({
    title,
    head: ["Layout", "Size", "Concurrency", "First token", "Per token", "Tokens/s", costLabel, "MFU"],
    rows: points.map((point) => [
      point.slicing === "1d" && point.attentionBy === "heads"
        ? point.layout
        : `${point.layout} ${point.slicing} by ${point.attentionBy}`,
      sizeText(point),
      point.concurrency,
      roundedDuration(point.ttftMs),
      roundedDuration(point.tpotMs),
      rounded(point.outputTokensPerSecond),
      cost(point),
      formatPercent(point.mfu),
    ]),
  });
  const chart: ReportChart = {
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

function sizeText({ nodes, devicesPerNode }: UnitSize): string {
  return `${nodes}×${devicesPerNode}`;
}

function crossoverTable({ crossovers }: LayoutRanking): ReportTable {
  return {
    title: "Where ep overtakes tp",
    head: ["Size", "Batch", "Because of", "Switch to tp", "Switch to ep"],
    rows: crossovers.map((one) => [
      sizeText(one),
      one.batch ?? "never",
      one.because ?? "",
      roundedDuration(one.switchMs.epToTp),
      roundedDuration(one.switchMs.tpToEp),
    ]),
  };
}

export function estimatePage(deployment: ModelDeployment, result: DeploymentEstimate, notes: string[]): ReportPage {
  const { shape, precision, layout, nodes, devicesPerNode, accelerator } = deployment;
  const billions = (count: number): string => `${rounded(count / 1e9)}B`;
  const rows = [
    ["Parameters", `${billions(result.totalParams)}, ${billions(result.activeParams)} active`],
    ["Weights per device", formatGibibytes(result.weightBytesPerDevice)],
    ["KV cache", `${result.kvCapacityTokens} tokens`],
    ...(result.sleepHostBytes ? [["Host memory for sleep", formatGibibytes(result.sleepHostBytes)]] : []),
    ["Requests running", result.running],
    ["Time to first token", roundedDuration(result.ttftMs)],
    ["Time per output token", roundedDuration(result.tpotMs)],
    ["Prefill alone", roundedDuration(result.prefillMs)],
    ["Decode step alone", roundedDuration(result.decodeStepMs)],
    ["Output tokens per second", rounded(result.outputTokensPerSecond)],
    ["GPU-hours per million", rounded(result.gpuHoursPerMillionTokens)],
    ["MFU", formatPercent(result.mfu)],
  ];
  return {
    title: `${shape.type} in ${precision}, ${layout} on ${nodes}×${devicesPerNode} ${accelerator.name}`,
    paragraphs: [
      `Device figures: ${accelerator.source}.`,
      ...(result.problem ? [`It does not fit: ${result.problem}. The times are as if it did.`] : []),
      ...notes.map((note) => `Note: ${note}.`),
    ],
    sections: [{ title: "Modelled figures", head: [], rows }],
  };
}
