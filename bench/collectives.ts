import { randomUUID } from "node:crypto";
import { parseArgs } from "node:util";
import Table from "cli-table3";
import { startBroker } from "../src/distributed/bus/broker.js";
import { at } from "../src/support/collections.js";
import { measureBareTcp, measureRanks } from "./collectives/measure.js";
import type { Workload } from "./collectives/workloads.js";

const bulkBytes = 32 * 2 ** 20;
const workloads: Workload[] = [
  { kind: "echo", bytes: 4096, rounds: 4000 },
  { kind: "stream", bytes: bulkBytes, rounds: 7 },
  { kind: "exchange", bytes: bulkBytes, rounds: 7 },
];

/** Round trip and bulk rate of each transport beside bare TCP. `--nats URL` takes the place of the built-in broker. */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({ args, options: { nats: { type: "string" } } });
  const broker = await startBroker();
  try {
    const network = { nats: values.nats ? { url: values.nats } : broker.access, subject: `bench.${randomUUID()}` };
    const bare = await measureBareTcp(workloads);
    const rows = {
      "bare TCP": bare,
      "direct stream": await measureRanks(workloads, {
        ...network,
        direct: { host: "127.0.0.1", secret: randomUUID() },
      }),
      "shared memory": await measureRanks(workloads),
      [values.nats ? "NATS" : "built-in broker"]: await measureRanks(workloads, network),
    };
    const head = ["Transport", "4 KiB round trip", "32 MiB one way", "32 MiB both ways, each"];
    const table = new Table({ head, style: { head: [], border: [], compact: true } });
    for (const [name, seconds] of Object.entries(rows)) {
      const rate = (index: number): string => {
        const percent = Math.round((100 * at(bare, index)) / at(seconds, index));
        return `${(bulkBytes / at(seconds, index) / 1e9).toFixed(2)} GB/s (${percent}%)`;
      };
      table.push([name, `${Math.round(at(seconds, 0) * 1e6)} µs`, rate(1), rate(2)]);
    }
    console.log(`${table.toString()}\nMedians. Percentages are of bare TCP.`);
  } finally {
    await broker.close();
  }
}
