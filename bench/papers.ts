import { join } from "node:path";
import { acceleratorNamed } from "../src/planner/accelerators.js";
import { ringCost } from "../src/planner/cost/communication.js";
import { deploy, type ModelDeployment } from "../src/planner/cost/deployment.js";
import { calibrated } from "../src/planner/cost/efficiency.js";
import { sequenceBytes } from "../src/planner/cost/memory.js";
import { stepMs } from "../src/planner/cost/step.js";
import { switchMs } from "../src/planner/cost/switching.js";
import { prefillWork } from "../src/planner/cost/work.js";
import { readShape } from "../src/planner/shape/read.js";
import { at, groupBy } from "../src/support/collections.js";
import { dataFolder, errorSummary, percent } from "./planner/data.js";
import { fitTpu, onTpu, palm, palm540, palmLatencies } from "./planner/palm.js";

/** Holds the cost model against the figures of the papers that it follows. */
export async function run(args: string[]): Promise<void> {
  const configs = join(dataFolder(args), "model-configs");
  checkContextLengths();
  checkPalmLatencies();
  await checkContextParallelism(configs);
  await checkParaSmoe(configs);
}

function compare(what: string, modelled: number, published: number): number {
  console.log(
    `  ${what}: ${Number(modelled.toPrecision(5))} against ${published} (${percent(modelled / published - 1)})`,
  );
  return modelled / published;
}

function checkContextLengths(): void {
  console.log("Pope et al., table 1: the longest context in 30% of the memory of 64 chips");
  const multihead = palm(118, 18_432, 64, { num_key_value_heads: 64, head_dim: 128 });
  const variants: [string, ModelDeployment, number[]][] = [
    ["multi-head", onTpu(multihead, 64, {}), [1320, 330]],
    ["multi-query by heads", onTpu(palm540, 64, {}), [660, 165]],
    ["multi-query by batch", onTpu(palm540, 64, { attentionBy: "batch" }), [43_000, 10_700]],
  ];
  for (const [name, deployment, published] of variants) {
    for (const [column, batch] of [128, 512].entries()) {
      const tokens = (0.3 * deployment.accelerator.memoryBytes) / (batch * sequenceBytes(deployment, 1));
      compare(`${name}, batch ${batch}`, Math.floor(tokens), at(published, column));
    }
  }
}

function checkPalmLatencies(): void {
  console.log("\nPope et al., latencies on TPU v4: each table predicted by constants fitted to the other four");
  const all = [...groupBy(palmLatencies, ({ table }) => table)].flatMap(([table, heldOut]) => {
    const efficiency = calibrated(fitTpu(palmLatencies.filter((one) => one.table !== table)), "tpu", "builtin");
    const ratios = heldOut.map(({ ms, predictMs }) => predictMs(efficiency) / ms);
    console.log(`  table ${table}: ${errorSummary(ratios)}`);
    return ratios;
  });
  console.log(`  all: ${errorSummary(all)}`);
}

/** Table 3 of Yang et al.: new tokens of 128,000, and the milliseconds of pass-KV and of pass-Q on four nodes. */
const partialPrefills = [
  [1280, 1023.39, 898.71],
  [3200, 1110.18, 1046.43],
  [4160, 1298.92, 1280.1],
  [6400, 1305.56, 1302.01],
  [12_800, 2080.67, 2205.27],
  [25_600, 3353.02, 3617.02],
  [38_400, 4629.23, 4922.52],
  [51_200, 5745.08, 6217.83],
  [64_000, 6845.21, 7367.99],
  [76_800, 7890.35, 8468.66],
  [89_600, 8697.27, 9666.62],
  [102_400, 10_105.78, 10_652.39],
  [115_200, 11_136.4, 11_571.62],
  [128_000, 11_462.15, 12_360.57],
] as const;

/** The paper calls the 5% row, where the two differ by 0.3%, a tie. */
const tie = 0.01;

async function checkContextParallelism(configs: string): Promise<void> {
  console.log("\nYang et al., seconds to prefill Llama 3 405B, which no constant was fitted to");
  // The paper's H100s are power-limited and have HBM2e. Only its feed-forward weights are fp8.
  const accelerator = {
    ...acceleratorNamed("H100"),
    memoryBytes: 96e9,
    memoryBytesPerSecond: 2.4e12,
    flops: { bf16: 800e12, fp8: 1600e12 },
  };
  const shape = { ...(await readShape(join(configs, "Llama-3.1-405B.json"))), keepsAttentionWide: true };
  const on = (nodes: number): ModelDeployment =>
    deploy({ shape, accelerator, devicesPerNode: 8, engine: "builtin", precision: "fp8", kvBytes: 2 }, "cp", nodes);
  const prefills = [
    [1, 128_000, 42.0],
    [2, 128_000, 21.0],
    [4, 128_000, 10.95],
    [8, 128_000, 5.85],
    [16, 128_000, 3.8],
    [16, 1_000_000, 77],
  ] as const;
  const ratios = prefills.map(([nodes, tokens, seconds]) =>
    compare(`${tokens} tokens on ${nodes}×8`, stepMs(on(nodes), prefillWork(1, tokens)) / 1000, seconds),
  );
  console.log(`  all: ${errorSummary(ratios)}`);

  const right = partialPrefills.filter(([tokens, kvMs, queryMs]) => {
    const { passKv, passQ } = ringCost(on(4), at(shape.mixers, 0), tokens, 128_000 - tokens);
    const name = (kv: boolean): string => (kv ? "pass-KV" : "pass-Q");
    const winner = Math.abs(kvMs / queryMs - 1) < tie ? "a tie" : name(kvMs < queryMs);
    console.log(`  miss rate ${percent(tokens / 128_000)}: chose ${name(passKv <= passQ)}, measured ${winner}`);
    return winner === "a tie" || winner === name(passKv <= passQ);
  });
  console.log(`  right in ${right.length} of ${partialPrefills.length} rows`);
}

async function checkParaSmoe(configs: string): Promise<void> {
  console.log("\nParaSMoE");
  const shape = await readShape(join(configs, "Qwen3-235B-A22B.json"));
  const platform = { shape, accelerator: acceleratorNamed("H200"), devicesPerNode: 8, engine: "builtin" } as const;
  compare(
    "seconds from ep to tp, which sets the transfer efficiency",
    switchMs(deploy(platform, "ep", 2), deploy(platform, "tp", 2)) / 1000,
    0.7,
  );

  // Appendix C: 8,192 requests reach 2,048 tokens at a layout's throughput, then the longest 16,384 at its latency.
  const seconds = (tokensPerSecond: number, tokenSeconds: number): number =>
    (8192 * 2048) / tokensPerSecond + (16_384 - 2048) * tokenSeconds;
  const switching = seconds(22_000, 0.02);
  compare("appendix C, ep over switching", seconds(22_000, 0.05) / switching, 1.41);
  compare("appendix C, tp over switching", seconds(4500, 0.02) / switching, 3.83);
}
