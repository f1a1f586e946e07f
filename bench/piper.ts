import { join } from "node:path";
import Table from "cli-table3";
import { parsePiperProfile } from "../src/rl/train/planning/piper/profile.js";
import { planPipeline } from "../src/rl/train/planning/piper/search.js";
import { readJson } from "../src/support/text.js";
import { dataFolder } from "./planner/data.js";

interface Case {
  input: string;
  maxDevices: number;
  maxMemoryPerDevice: number;
  mbsInBatch: number;
  bandwidth: number;
  /** What the authors' program gave, where it finished. */
  timePerSample?: number | null;
  cpuSeconds?: number;
}

const GiB = 2 ** 30;
const gnmtCases: Case[] = [8, 64, 512].map((maxDevices) => {
  return { input: "gnmt.json", maxDevices, maxMemoryPerDevice: 2 * GiB, mbsInBatch: 256, bandwidth: 25 * GiB };
});

/** Our plans and planning times beside those of Piper's own program, recorded in DATA/piper/expected.json. */
export async function run(args: string[]): Promise<void> {
  const folder = join(dataFolder(args), "piper");
  const { cases } = (await readJson(join(folder, "expected.json"))) as { cases: Case[] };
  const head = ["Input", "Devices", "GiB", "Time per sample", "Of theirs", "CPU seconds", "Of theirs"];
  const table = new Table({ head, style: { head: [], border: [], compact: true } });
  for (const { input, maxDevices: devices, maxMemoryPerDevice: memoryBytes, ...given } of [...cases, ...gnmtCases]) {
    const { layers } = parsePiperProfile(await readJson(join(folder, input)), input);
    const before = process.cpuUsage();
    const limits = { devices, memoryBytes, microBatches: given.mbsInBatch, bytesPerSecond: given.bandwidth };
    const seconds = planPipeline(layers, limits)?.seconds;
    const { user, system } = process.cpuUsage(before);
    const cpuSeconds = (user + system) / 1e6;
    const theirs = given.timePerSample;
    table.push([
      input,
      devices,
      memoryBytes / GiB,
      seconds?.toPrecision(7) ?? "infeasible",
      seconds && theirs ? (seconds / theirs).toFixed(9) : theirs === null ? "infeasible" : "",
      cpuSeconds.toFixed(3),
      given.cpuSeconds ? (cpuSeconds / given.cpuSeconds).toFixed(3) : "",
    ]);
  }
  console.log(table.toString());
}
