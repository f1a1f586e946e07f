import { readFileSync } from "node:fs";
import { sumOf } from "../../src/support/collections.js";

const read = (pid: number | string, file: string): string => readFileSync(`/proc/${pid}/${file}`, "utf8");
const childrenOf = (pid: number | string): string[] => read(pid, `task/${pid}/children`).split(" ").filter(Boolean);
const bytesIn = (text: string, field: string): number =>
  1024 * Number(new RegExp(`^${field}:\\s*(\\d+)`, "m").exec(text)?.[1] ?? 0);

/** The peak resident memory of each pod that this process runs in that role. It needs Linux. */
export function peakBytes(role: "agent" | "gateway"): number[] {
  return childrenOf(process.pid)
    .filter((pid) => read(pid, "cmdline").split("\0").includes(role))
    .map((pid) => bytesIn(read(pid, "status"), "VmHWM"));
}

/** Of this process's descendants: the pages of the shared files of that name, once each, and the most private memory. */
export function residentBytes(sharedName: string): { shared: number; largestPrivate: number } {
  const descendants = (pid: number | string): string[] => childrenOf(pid).flatMap((one) => [one, ...descendants(one)]);
  const pids = descendants(process.pid);
  const mappings = pids.flatMap((pid) => read(pid, "smaps").split(/^(?=[0-9a-f]+-)/m));
  return {
    shared: sumOf(mappings, (mapping) => (mapping.includes(sharedName) ? bytesIn(mapping, "Pss") : 0)),
    largestPrivate: Math.max(...pids.map((pid) => bytesIn(read(pid, "status"), "RssAnon"))),
  };
}
