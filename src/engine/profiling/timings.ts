import type { StepTiming, SwitchTiming } from "../../protocol/reports.js";

type Shape = Pick<StepTiming, "layout" | "nodes">;

/** The weight of a new step in a running average, once a bucket has seen enough of them. */
const smoothing = 0.1;
/** A bucket is reported only after this many steps, since the first ones run cold. */
const settledAfter = 4;

/** The times of decode steps and of switches that this node has measured, for the policy. */
export class Timings {
  private readonly probes = new Map<string, StepTiming>();
  private readonly live = new Map<string, { timing: StepTiming; steps: number }>();
  private readonly lastSwitches = new Map<string, SwitchTiming>();

  get steps(): StepTiming[] {
    const settled = [...this.live.values()].filter(({ steps }) => steps >= settledAfter);
    return [...this.probes.values(), ...settled.map(({ timing }) => ({ ...timing }))];
  }

  get switches(): SwitchTiming[] {
    return [...this.lastSwitches.values()];
  }

  probed({ layout, nodes }: Shape, batch: number, contextTokens: number, stepMs: number): void {
    this.probes.set(`${layout} ${nodes} ${batch}`, { layout, nodes, batch, contextTokens, stepMs, source: "probe" });
  }

  /** Batches share a bucket when they round to the same power of two. */
  decoded({ layout, nodes }: Shape, batch: number, contextTokens: number, stepMs: number): void {
    const key = `${layout} ${nodes} ${Math.round(Math.log2(batch))}`;
    const bucket = this.live.get(key) ?? {
      timing: { layout, nodes, batch, contextTokens, stepMs, source: "live" },
      steps: 0,
    };
    this.live.set(key, bucket);
    const weight = Math.max(smoothing, 1 / ++bucket.steps);
    const { timing } = bucket;
    timing.batch += weight * (batch - timing.batch);
    timing.contextTokens += weight * (contextTokens - timing.contextTokens);
    timing.stepMs += weight * (stepMs - timing.stepMs);
  }

  switched(timing: SwitchTiming): void {
    this.lastSwitches.set(`${timing.from} ${timing.to}`, timing);
  }
}
