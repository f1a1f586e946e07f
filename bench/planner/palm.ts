import { acceleratorNamed } from "../../src/planner/accelerators.js";
import { deploy, type ModelDeployment, type ServingPlatform } from "../../src/planner/cost/deployment.js";
import type { Calibration, Efficiency } from "../../src/planner/cost/efficiency.js";
import { stepMs } from "../../src/planner/cost/step.js";
import { decodeWork, prefillWork } from "../../src/planner/cost/work.js";
import { shapeOf } from "../../src/planner/shape/read.js";
import type { ModelShape } from "../../src/planner/shape/shape.js";
import { at } from "../../src/support/collections.js";
import { fit, unknownsOf } from "./fit.js";

// Shapes and measurements from Pope et al., "Efficiently Scaling Transformer Inference" (arXiv 2211.05102).

export function palm(layers: number, hidden: number, heads: number, changes: object = {}): ModelShape {
  const sizes = { num_hidden_layers: layers, hidden_size: hidden, intermediate_size: 4 * hidden, vocab_size: 256_000 };
  const attention = { num_attention_heads: heads, num_key_value_heads: 1, head_dim: 256, parallel_attn: true };
  return shapeOf({ ...sizes, ...attention, tie_word_embeddings: true, ...changes }, "PaLM");
}

/** Its 48 heads are padded to 64, as in the paper. */
export const palm540 = palm(118, 18_432, 64);
const palm62 = palm(64, 8192, 32);
const megatron = palm(105, 20_480, 128, {
  num_key_value_heads: 128,
  head_dim: 160,
  parallel_attn: false,
  hidden_act: "gelu",
  vocab_size: 51_200,
});

export function onTpu(shape: ModelShape, chips: number, cut: Partial<ServingPlatform>): ModelDeployment {
  const platform = { shape, accelerator: acceleratorNamed("TPUv4"), devicesPerNode: chips, engine: "builtin" } as const;
  return deploy({ ...platform, slicing: "2d", ...cut }, "tp", 1);
}

export interface PalmLatency {
  table: string;
  ms: number;
  predictMs(efficiency: Efficiency): number;
}

type Timer = PalmLatency["predictMs"];

const prefill =
  (on: ModelDeployment, batch: number, tokens: number): Timer =>
  (efficiency) =>
    stepMs({ ...on, efficiency }, prefillWork(batch, tokens));

const generate =
  (on: ModelDeployment, batch: number, context: number, tokens: number): Timer =>
  (efficiency) =>
    tokens * stepMs({ ...on, efficiency }, decodeWork(batch, context + tokens / 2));

/** Tables 2 and 3: low-latency prefill and decode, then high-throughput prefill and decode. */
function examples(table: string, shape: ModelShape, chips: number[], batch: number, ms: number[]): PalmLatency[] {
  const on = (column: number, cut: Partial<ServingPlatform>): ModelDeployment => onTpu(shape, at(chips, column), cut);
  return [
    prefill(on(0, { precision: "int8" }), 1, 2048),
    generate(on(1, { precision: "int8", attentionBy: "batch" }), batch, 2048, 64),
    prefill(on(2, { slicing: "gather-xyz", attentionBy: "batch" }), 512, 2048),
    generate(on(3, { attentionBy: "batch" }), 512, 2048, 64),
  ].map((predictMs, column) => ({ table, ms: at(ms, column), predictMs }));
}

/** Tables F.2 to F.4, for batches 4 to 1024: PaLM's prefill, PaLM's generation, and Megatron-Turing NLG's total. */
function sweep(table: string, input: number, output: number, columns: number[][]): PalmLatency[] {
  const [byHeads, byBatch] = [onTpu(palm540, 64, {}), onTpu(palm540, 64, { attentionBy: "batch" })];
  const turing = onTpu(megatron, 64, {});
  return columns.flatMap((column, kind) =>
    column.map((ms, row) => {
      const batch = 4 * 2 ** row;
      const total: Timer = (efficiency) =>
        prefill(turing, batch, input)(efficiency) + generate(turing, batch, input, output)(efficiency);
      return {
        table,
        ms,
        predictMs: at([prefill(byHeads, batch, input), generate(byBatch, batch, input, output), total], kind),
      };
    }),
  );
}

export const palmLatencies: PalmLatency[] = [
  ...examples("2", palm540, [64, 64, 64, 64], 64, [290, 1820, 85_200, 6000]),
  ...examples("3", palm62, [16, 16, 32, 8], 32, [160, 730, 20_200, 5100]),
  ...sweep("F.2", 20, 8, [
    [34, 40, 58, 99, 186, 356, 668, 1366, 2785],
    [255, 226, 234, 235, 265, 312, 415, 671, 1257],
    [289, 304, 339, 420, 532, 740, 1151, 2151, 4082],
  ]),
  ...sweep("F.3", 60, 20, [
    [50, 80, 153, 270, 501, 985, 2041, 4167, 8349],
    [640, 574, 602, 626, 717, 829, 1114, 1743, 3260],
    [678, 728, 838, 1058, 1275, 1902, 3189, 6210, 12_390],
  ]),
  ...sweep("F.4", 128, 8, [
    [81, 149, 287, 536, 1056, 2202, 4479, 8913, 17_766],
    [258, 234, 253, 263, 317, 381, 431, 734, 1370],
    [338, 384, 540, 799, 1372, 2583, 4911, 9647, 19_136],
  ]),
];

const unknowns = [
  ...unknownsOf(0.3, ["weightBandwidth", "denseCompute", "linkBandwidth"]),
  ...unknownsOf(1, ["kernelUs", "collectiveUs", "sequenceUs"]),
];

/** XLA compiles the whole step, so no kernel is launched from the host. */
const compiled = { eagerKernelUs: 0 };

export function fitTpu(latencies: PalmLatency[]): Calibration {
  const errors = (efficiency: Efficiency): number[] =>
    latencies.map(({ ms, predictMs }) => Math.log(predictMs({ ...efficiency, ...compiled }) / ms));
  const { common } = fit(unknowns, [{ family: "tpu", engine: "builtin", errors }], 0.5);
  return { common: { ...common, ...compiled }, factors: {} };
}
