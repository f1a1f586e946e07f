import { join } from "node:path";
import { steadyStateLatency } from "../src/planner/cost/serving.js";
import { readShape } from "../src/planner/shape/read.js";
import { countParams } from "../src/planner/shape/shape.js";
import { at, groupBy } from "../src/support/collections.js";
import { dataFolder, errorSummary, percent, readCsv } from "./planner/data.js";
import { fitServing, predictRows, readServingRows, type ServingRow } from "./planner/serving-rows.js";

/** Holds the cost model against published parameter counts and measured serving latencies. */
export async function run(args: string[]): Promise<void> {
  const folder = dataFolder(args);
  await checkParams(folder);
  const rows = await readServingRows(folder);
  console.log("\nWith the shipped constants, on the rows that they were fitted to");
  report(rows.map((row) => ({ row, ...steadyStateLatency(row.deployment, row.load) })));
  crossValidate("group of model, GPU, engine and layout", rows, (row) => row.group);
  // DeepSeek-R1 and V3 are one architecture, so they are left out together.
  crossValidate("architecture", rows, (row) => row.deployment.shape.type);
}

interface Prediction {
  row: ServingRow;
  tpotMs: number;
  ttftMs: number;
}

function crossValidate(what: string, rows: ServingRow[], keyOf: (row: ServingRow) => string): void {
  console.log(`\nLeaving out each ${what}, and fitting afresh`);
  const predictions = [...groupBy(rows, keyOf)].flatMap(([key, heldOut]) => {
    const calibration = fitServing(rows.filter((row) => keyOf(row) !== key));
    const fold = predictRows(heldOut, calibration).map((latency, index) => ({ row: at(heldOut, index), ...latency }));
    console.log(`  ${key.padEnd(42)} ${errorSummary(fold.map(({ row, tpotMs }) => tpotMs / row.tpotMs))}`);
    return fold;
  });
  report(predictions);
  const others = predictions.filter(({ row }) => row.model !== "DeepSeek-R1" || row.deployment.engine !== "trtllm");
  console.log(`  without DeepSeek-R1 on trtllm: ${errorSummary(others.map(({ row, tpotMs }) => tpotMs / row.tpotMs))}`);
}

function report(predictions: Prediction[]): void {
  console.log(`Time per output token: ${errorSummary(predictions.map(({ row, tpotMs }) => tpotMs / row.tpotMs))}`);
  console.log(`Time to first token:   ${errorSummary(predictions.map(({ row, ttftMs }) => ttftMs / row.ttftMs))}`);
}

async function checkParams(folder: string): Promise<void> {
  type Column = "file" | "published_total" | "published_active" | "checkpoint_total_exact";
  const against = (count: number, published: string): string => {
    const value = Number.parseFloat(published) * ({ B: 1e9, T: 1e12 }[published.slice(-1)] ?? 1);
    return published ? `${(count / 1e9).toFixed(2)}B for ${published} (${percent(count / value - 1)})` : "";
  };
  const table: Record<string, Record<string, string>> = {};
  for (const row of await readCsv<Column>(join(folder, "model-configs", "published-params.csv"))) {
    const shape = await readShape(join(folder, "model-configs", row.file));
    const { totalParams, activeParams, embeddingParams } = countParams(shape);
    table[row.file] = {
      total: against(totalParams, row.published_total),
      "total in checkpoint": against(totalParams, row.checkpoint_total_exact),
      active: against(activeParams, row.published_active),
      "active without embeddings": against(activeParams - embeddingParams, row.published_active),
    };
  }
  console.table(table);
}
