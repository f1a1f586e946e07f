import { readFileSync } from "node:fs";

const read = (pid: number | string, file: string): string => readFileSync(`/proc/${pid}/${file}`, "utf8");

/** The peak resident memory of each pod that this process runs in that role. It needs Linux. */
export function peakBytes(role: "agent" | "gateway"): number[] {
  const children = read(process.pid, `task/${process.pid}/children`).split(" ").filter(Boolean);
  return children
    .filter((pid) => read(pid, "cmdline").split("\0").includes(role))
    .map((pid) => 1024 * Number(/^VmHWM:\s*(\d+)/m.exec(read(pid, "status"))?.[1]));
}
