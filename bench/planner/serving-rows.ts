import { join } from "node:path";
import { acceleratorNamed } from "../../src/planner/accelerators.js";
import { deploy, type ModelDeployment } from "../../src/planner/cost/deployment.js";
import { type Calibration, calibrated, type Efficiency, type EngineName } from "../../src/planner/cost/efficiency.js";
import { type ClientLoad, type Latency, steadyStateLatency } from "../../src/planner/cost/serving.js";
import { readShape } from "../../src/planner/shape/read.js";
import type { Precision } from "../../src/planner/shape/shape.js";
import { at, groupBy } from "../../src/support/collections.js";
import { readCsv } from "./data.js";
import { fit, unknownsOf } from "./fit.js";

/** One measurement of a real server. */
export interface ServingRow {
  model: string;
  /** Its model, GPU, engine and layout. */
  group: string;
  deployment: ModelDeployment;
  load: ClientLoad;
  ttftMs: number;
  tpotMs: number;
}

type Column =
  | ("model" | "gpu" | "num_gpus" | "engine" | "precision" | "layout")
  | ("concurrency" | "input_tokens" | "output_tokens" | "ttft_ms" | "tpot_ms");

export async function readServingRows(folder: string): Promise<ServingRow[]> {
  const records = await readCsv<Column>(join(folder, "measured", "moe_serving.csv"));
  const rows: ServingRow[] = [];
  for (const [model, ofModel] of groupBy(records, (record) => at(record.model.split("/"), 1))) {
    const shape = await readShape(join(folder, "model-configs", `${model}.json`));
    for (const record of ofModel) {
      const platform = {
        shape,
        accelerator: acceleratorNamed(record.gpu),
        devicesPerNode: Number(record.num_gpus),
        engine: record.engine as EngineName,
        precision: record.precision as Precision,
        // The rows do not state it. Servers tuned for FP8 or FP4 are taken to cache in FP8, and none keeps room for sleep.
        kvBytes: record.precision.startsWith("fp") ? 1 : 2,
        switchStrategy: "restart" as const,
      };
      const layout = ({ TP: "tp", TEP: "tep" } as const)[record.layout] ?? "ep";
      rows.push({
        model,
        group: [model, platform.accelerator.name, record.engine, layout].join(" "),
        deployment: deploy(platform, layout, 1),
        load: {
          concurrency: Number(record.concurrency),
          inputTokens: Number(record.input_tokens),
          outputTokens: Number(record.output_tokens),
        },
        ttftMs: Number(record.ttft_ms),
        tpotMs: Number(record.tpot_ms),
      });
    }
  }
  return rows;
}

export function predictRows(rows: ServingRow[], calibration: Calibration): Latency[] {
  return rows.map(({ deployment, load }) => {
    const efficiency = calibrated(calibration, deployment.accelerator.family, deployment.engine);
    return steadyStateLatency({ ...deployment, efficiency }, load);
  });
}

const measuredEngines = ["vllm", "sglang", "trtllm"];

const unknowns = [
  ...unknownsOf(0.12, ["weightBandwidth", "kvBandwidth", "attentionCompute"]),
  ...unknownsOf(0.3, ["denseCompute", "linkBandwidth", "widenedSpeed"]),
  ...unknownsOf(0.7, ["expertCompute", "routingEvenness", "expertSkew"]),
  ...unknownsOf(1, ["kernelUs", "eagerKernelUs", "sequenceUs", "collectiveUs", "activationPasses", "halfSpeedWidth"]),
  ...unknownsOf(1, ["arrivalClustering", "promptsAhead", "frontEndMs"]),
  ...unknownsOf(0.1, ["weightBandwidth", "expertCompute", "kernelUs"], ["hopper", "blackwell"]),
  ...unknownsOf(0.3, ["kernelUs"], measuredEngines),
  ...unknownsOf(0.6, ["eagerKernelUs", "frontEndMs"], measuredEngines),
];

/** Time to first token depends on how the load generator starts its clients, so it counts for less. */
const firstTokenWeight = 0.2;

/** Rows of one group share their errors, so the prior counts for more than it would against independent rows. */
const priorWeight = 2;

export function fitServing(rows: ServingRow[]): Calibration {
  const bySoftware = groupBy(rows, ({ deployment }) => `${deployment.accelerator.family} ${deployment.engine}`);
  const series = [...bySoftware.values()].map((like) => ({
    family: at(like, 0).deployment.accelerator.family,
    engine: at(like, 0).deployment.engine,
    errors: (efficiency: Efficiency): number[] =>
      like.flatMap((row) => {
        const { tpotMs, ttftMs } = steadyStateLatency({ ...row.deployment, efficiency }, row.load);
        return [Math.log(tpotMs / row.tpotMs), firstTokenWeight * Math.log(ttftMs / row.ttftMs)];
      }),
  }));
  return fit(unknowns, series, priorWeight);
}
