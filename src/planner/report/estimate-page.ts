import { duration, rounded } from "../../support/figures.js";
import type { Deployment } from "../cost/deployment.js";
import { gibibytes } from "../cost/memory.js";
import type { Estimate } from "../estimate.js";
import type { Page } from "./page.js";

export function estimatePage(deployment: Deployment, result: Estimate, notes: string[]): Page {
  const { shape, precision, layout, nodes, devicesPerNode, accelerator } = deployment;
  const billions = (count: number): string => `${rounded(count / 1e9)}B`;
  const rows = [
    ["Parameters", `${billions(result.totalParams)}, ${billions(result.activeParams)} active`],
    ["Weights per device", gibibytes(result.weightBytesPerDevice)],
    ["KV cache", `${result.kvCapacityTokens} tokens`],
    ...(result.sleepHostBytes ? [["Host memory for sleep", gibibytes(result.sleepHostBytes)]] : []),
    ["Requests running", result.running],
    ["Time to first token", duration(result.ttftMs)],
    ["Time per output token", duration(result.tpotMs)],
    ["Prefill alone", duration(result.prefillMs)],
    ["Decode step alone", duration(result.decodeStepMs)],
    ["Output tokens per second", rounded(result.outputTokensPerSecond)],
    ["GPU-hours per million", rounded(result.gpuHoursPerMillionTokens)],
    ["MFU", `${(100 * result.mfu).toFixed(1)}%`],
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
