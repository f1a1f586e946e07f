import { Timings } from "../../engine/profiling/timings.js";
import type { StepTiming, SwitchTiming } from "../../protocol/reports.js";
import { type Layout, layouts, type Strategy } from "../../protocol/unit.js";
import type { Clock } from "../../support/clock.js";
import type { ReloadOutcome } from "./server/verified-reload.js";
import type { SyncRound } from "./sync-rounds.js";

/**
 * The timed parts of a switch. `resume` is the wait for a replayed sequence's next token, which needs a new prefill.
 */
type SwitchPart = "start" | "stop" | "sleep" | "wake" | "resume" | "reshard";

/** What one agent tells another, so that a unit does not forget what it has measured when its pods change. */
interface SharedStats {
  parts: [key: string, ms: number][];
  probes: StepTiming[];
  failures: [Layout, { reason: string; untilMs: number }][];
}

/** How long the policy avoids a layout that has failed. A LayoutSwitch may still ask for it. */
const avoidMs = 3_600_000;

/** The speed of a sleep until one is measured. In the vLLM blog of 2025-10-26, 59 GB leave an A100 in 5.9 s. */
const hostBytesPerMs = 10e6;

/** What this node has measured of its engine: how long steps and switches take, and which layouts fail. */
export class EngineStats {
  readonly timings = new Timings();
  private readonly reloads = new Map<Layout, ReloadOutcome>();
  private readonly parts = new Map<string, number>();
  private readonly failures = new Map<Layout, { reason: string; untilMs: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly devices: number,
    private readonly weightBytes: number,
  ) {}

  /** Layouts that failed lately, with the reason. */
  get avoided(): Map<Layout, string> {
    const recent = [...this.failures].filter(([, { untilMs }]) => untilMs > this.clock.now());
    return new Map(recent.map(([layout, { reason }]) => [layout, reason]));
  }

  /** The layouts in which a reload has given other weights than a fresh start. */
  get corruptedByReload(): Layout[] {
    return layouts.filter((layout) => this.lastReload(layout) === "corrupted");
  }

  /** Exchanges measurements with the other agents of a round, so that a new pod learns what its peers know. */
  async share(round: SyncRound): Promise<void> {
    const own: SharedStats = { parts: [...this.parts], probes: this.probes, failures: [...this.failures] };
    for (const { parts, probes, failures } of await round.allGather("lessons", own)) {
      for (const [key, ms] of parts) if (!this.parts.has(key)) this.parts.set(key, ms);
      for (const probe of probes) this.timings.probed(probe, probe.batch, probe.contextTokens, probe.stepMs);
      for (const [layout, failure] of failures) this.failures.set(layout, failure);
    }
  }

  private get probes(): StepTiming[] {
    return this.timings.steps.filter(({ source }) => source === "probe");
  }

  hasProbed(layout: Layout): boolean {
    return this.probes.some((probe) => probe.layout === layout);
  }

  failed(layout: Layout, reason: string): void {
    this.failures.set(layout, { reason, untilMs: this.clock.now() + avoidMs });
  }

  served(layout: Layout): void {
    this.failures.delete(layout);
  }

  lastReload(layout: Layout): ReloadOutcome {
    return this.reloads.get(layout) ?? "unverified";
  }

  /** Returns whether the server now holds the new weights. */
  reloaded(layout: Layout, outcome: ReloadOutcome): boolean {
    if (outcome !== "unverified") this.reloads.set(layout, outcome);
    return outcome === "reloaded";
  }

  record(part: SwitchPart, layout: Layout, ms: number): void {
    this.parts.set(`${part} ${layout}`, ms);
  }

  async time<T>(part: SwitchPart, layout: Layout, work: () => Promise<T>): Promise<T> {
    const startedMs = this.clock.now();
    const result = await work();
    this.record(part, layout, this.clock.now() - startedMs);
    return result;
  }

  /** Estimates a switch from the last measurement of each part. `warm` says that the target layout is asleep. */
  switchTiming(from: Layout, to: Layout, strategy: Strategy, warm: boolean): SwitchTiming {
    const sleepMs = (layout: Layout): number =>
      this.ms("sleep", layout) ?? this.weightBytes / this.devices / hostBytesPerMs;
    if (strategy === "reshard") {
      const pauseMs = this.ms("reshard", to) ?? 0;
      return { from, to, strategy, totalMs: pauseMs, pauseMs };
    }
    const startMs = this.ms("start", to) ?? 0;
    const resumeMs = this.ms("resume", to) ?? 0;
    if (strategy === "surge") return { from, to, strategy, totalMs: startMs + resumeMs, pauseMs: resumeMs };
    const leaveMs = strategy === "sleep" ? sleepMs(from) : (this.ms("stop", from) ?? 0);
    const enterMs = strategy === "sleep" && warm ? (this.ms("wake", to) ?? sleepMs(to)) : startMs;
    const pauseMs = leaveMs + enterMs + resumeMs;
    return { from, to, strategy, totalMs: pauseMs, pauseMs };
  }

  /** Another layout's figure stands in for one that was never measured. */
  private ms(part: SwitchPart, layout: Layout): number | undefined {
    return [layout, ...layouts].map((one) => this.parts.get(`${part} ${one}`)).find((ms) => ms !== undefined);
  }
}
