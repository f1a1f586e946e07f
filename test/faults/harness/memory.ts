import { sumOf } from "../../../src/support/collections.js";
import type { Installation } from "./installation.js";
import type { PodProcess } from "./pod-process.js";
import type { ProbeNews } from "./probe.js";
import { until } from "./until.js";

type Measured = Extract<ProbeNews, { type: "measured" }>;

export interface MemorySample {
  /** How far the run had come. */
  faults: number;
  switches: number;
  /** Of all its threads, just after a garbage collection. */
  heapBytes: number;
  residentBytes: number;
}

/** The memory of each long-running process, over its life. */
export class MemoryLog {
  readonly lives = new Map<PodProcess, MemorySample[]>();
  private round = 0;

  async measure(installation: Installation, progress: Pick<MemorySample, "faults" | "switches">): Promise<void> {
    const round = ++this.round;
    for (const one of installation.processes.filter(({ alive, role }) => alive && role !== "rollout")) {
      const threads: Measured[] = [];
      const hear = (news: Measured): void => void (news.round === round && threads.push(news));
      one.news.on("measured", hear);
      one.order({ type: "measure", round });
      const expected = one.role.startsWith("agent") ? 3 : 1;
      // An agent that is reloading has no ranks to answer, and is left out.
      const givesUpMs = performance.now() + 5000;
      await until("memory figures", () => threads.length >= expected || performance.now() > givesUpMs);
      one.news.off("measured", hear);
      if (threads.length !== expected) continue;
      const heapBytes = sumOf(threads, (thread) => thread.heapBytes);
      const residentBytes = Math.min(...threads.map((thread) => thread.residentBytes));
      this.lives.set(one, [...(this.lives.get(one) ?? []), { ...progress, heapBytes, residentBytes }]);
    }
  }
}
