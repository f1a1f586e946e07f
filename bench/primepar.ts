import Table from "cli-table3";
import type { Split } from "../src/rl/train/plan.js";
import type { BlockShape, ClusterSpec, OperatorName } from "../src/rl/train/planning/primepar/operators.js";
import { type BlockPlan, fullSpace, searchBlock } from "../src/rl/train/planning/primepar/search.js";
import { minBy, range } from "../src/support/collections.js";

/** The paper's cluster: nodes of four V100s, with 300 GB/s NVLink, and 100 GB/s of InfiniBand to a node. */
const machine: ClusterSpec = {
  flops: 125e12,
  memoryBytesPerSecond: 900e9,
  linkBytesPerSecond: 300e9,
  networkBytesPerSecond: 25e9,
  latencySeconds: 10e-6,
  devicesPerNode: 4,
  elementBytes: 2,
  stateBytes: 14,
};

function block(hidden: number, heads: number, kvHeads: number, width: number, gated: boolean): BlockShape {
  const batch = { sequences: 8, sequenceTokens: 2048 };
  return { ...batch, hidden, heads, kvHeads, headDim: hidden / heads, width, gated, experts: 1, expertsPerToken: 1 };
}

const models = {
  "OPT 6.7B": block(4096, 32, 32, 16_384, false),
  "OPT 175B": block(12_288, 96, 96, 49_152, false),
  "Llama 2 7B": block(4096, 32, 32, 11_008, true),
  "Llama 2 70B": block(8192, 64, 8, 28_672, true),
  "BLOOM 7B1": block(4096, 32, 32, 16_384, false),
  "BLOOM 176B": block(14_336, 112, 112, 57_344, false),
};

/** Megatron's partition at its best data degree, which is the paper's baseline. */
function megatron(shape: BlockShape, devices: number): BlockPlan | undefined {
  const columns: OperatorName[] = ["qkv", "attention", "gateUp"];
  const plans = range(devices + 1)
    .filter((replicas) => devices % replicas === 0)
    .flatMap((replicas) => {
      const inner = (name: OperatorName): Split => ({
        by: columns.includes(name) ? "outputs" : "inputs",
        ways: devices / replicas,
      });
      return searchBlock(shape, machine, (name) => [[{ by: "tokens", ways: replicas }, inner(name)]]) ?? [];
    });
  return minBy(plans, ({ seconds }) => seconds);
}

/** The searched partition beside Megatron's, both under the cost model, and the time that the search takes. */
export async function run(): Promise<void> {
  const head = ["Model", "Devices", "Speed over Megatron", "Memory over Megatron", "Rings", "Search, CPU ms"];
  const table = new Table({ head, style: { head: [], border: [], compact: true } });
  const bytes = ({ parameters, stashBytes }: BlockPlan): number => parameters * machine.stateBytes + stashBytes;
  for (const [name, shape] of Object.entries(models)) {
    for (const devices of [4, 16, 32]) {
      const before = process.cpuUsage();
      const searched = searchBlock(shape, machine, fullSpace(devices));
      const { user, system } = process.cpuUsage(before);
      const baseline = megatron(shape, devices);
      if (!searched || !baseline) throw new Error(`${name} cannot be cut over ${devices} devices`);
      const rings = Object.values(searched.partitions).filter((cut) => cut.some(({ by }) => by === "ring")).length;
      const ratios = [baseline.seconds / searched.seconds, bytes(searched) / bytes(baseline)];
      table.push([
        name,
        devices,
        ...ratios.map((ratio) => ratio.toFixed(2)),
        rings,
        Math.round((user + system) / 1000),
      ]);
    }
  }
  console.log(`${table.toString()}\nSpeed and memory are modelled, not measured.`);
}
