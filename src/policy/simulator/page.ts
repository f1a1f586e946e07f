import type { ReportChart, ReportPage, ReportTable } from "../../planner/report/html.js";
import { goalText } from "../../planner/report/pages.js";
import { formatPercent, rounded, roundedCount, roundedDuration } from "../../support/format.js";
import type { TimelinePoint } from "./scenario.js";
import type { SimulationRequest, SimulationResult, SimulationRun } from "./simulate.js";

const pointsPerLine = 1500;

/** The report of `moeshift simulate`. `maxDecisions` bounds the list of the policy's decisions. */
export function simulationPage(
  request: SimulationRequest,
  comparison: SimulationResult,
  maxDecisions: number,
): ReportPage {
  const { shape, accelerator, devicesPerNode } = request.platform;
  const { nodesPerUnit, tiers } = request.settings;
  const { runs, requests, notes } = comparison;
  const chart = (title: string, yLabel: string, field: keyof TimelinePoint, shown = runs): ReportChart => ({
    title,
    xLabel: "seconds",
    yLabel,
    stepped: true,
    series: shown.map(({ layout, samples }) => {
      const stride = Math.ceil(samples.length / pointsPerLine);
      const points = samples.filter((sample, index) => index % stride === 0 && sample[field] !== undefined);
      return { label: layout, x: points.map((one) => one.seconds), y: points.map((one) => rounded(one[field] ?? 0)) };
    }),
  });
  return {
    title: `${shape.type} on ${nodesPerUnit}×${devicesPerNode} ${accelerator.name}, simulated`,
    paragraphs: [
      `${roundedCount(requests, "request")}. Tiers: ${tiers.map(goalText).join("; ")}.`,
      ...notes.map((note) => `Note: ${note}.`),
    ],
    sections: [
      {
        title: "Runs",
        head: ["Layout", "Seconds", "GPU-hours", "Goals met", "Decisions"],
        rows: runs.map((run) => [
          run.layout,
          rounded(run.seconds),
          rounded(run.gpuHours),
          formatPercent(run.goalsMet),
          run.actions.length,
        ]),
      },
      {
        title: "Latency, as median and 99th percentile",
        head: ["Layout", "Tier", "Requests", "Goals met", "First token", "Per token"],
        rows: runs.flatMap(({ layout, tiers: results }) =>
          results.map(({ name, requests: count, goalsMet, ttftMs, tpotMs }) => [
            layout,
            name,
            count,
            formatPercent(goalsMet),
            ...[ttftMs, tpotMs].map(({ p50, p99 }) => `${roundedDuration(p50)}, ${roundedDuration(p99)}`),
          ]),
        ),
      },
      chart("Sequences in flight", "sequences", "sequences"),
      chart("Units in tp under auto", "units", "tpUnits", runs.slice(0, 1)),
      chart("Devices held", "devices", "devices"),
      chart("Time per token of the most urgent requests that ended", "ms", "timePerTokenMs"),
      ...runs.slice(0, 1).map((run) => decisionTable(run, maxDecisions)),
    ],
  };
}

function decisionTable({ actions }: SimulationRun, most: number): ReportTable {
  return {
    title:
      actions.length > most
        ? `The policy's first ${most} decisions`
        : `The policy made ${roundedCount(actions.length, "decision")}`,
    head: ["Second", "Change", "Reason"],
    rows: actions
      .slice(0, most)
      .map((action) => [
        action.seconds,
        action.type === "scale"
          ? roundedCount(action.units, "unit")
          : `unit ${action.unit} to ${action.to} on ${roundedCount(action.nodes, "node")}`,
        action.reason,
      ]),
  };
}
