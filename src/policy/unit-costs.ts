import type { EngineSignals, StepTiming, SwitchTiming } from "../protocol/reports.js";
import type { Layout } from "../protocol/unit.js";
import { at, groupBy, sumOf } from "../support/collections.js";
import type { Predictor, UnitState } from "./types.js";

type Baseline = (nodes: number, batch: number, contextTokens: number) => number | undefined;

/** The times that are assumed for a switch that was neither measured nor modelled. */
const unknownSwitch = { totalMs: 1000, pauseMs: 1000 };

/** The most weight that old live timings of an unused layout get, against the drift seen now in the present layout. */
const trustInOldTimings = 0.6;

/** The typical size of the requests that replace those that end. */
export interface Turnover {
  promptTokens: number;
  outputTokens: number;
}

/** One unit's step times, switch times and KV room: measured where they were, and modelled elsewhere. */
export class UnitCosts {
  private readonly timings: StepTiming[];
  private readonly baselines = new Map<Layout, Baseline>();

  constructor(
    private readonly unit: UnitState,
    private readonly signals: EngineSignals,
    private readonly predictor: Predictor | undefined,
    private readonly turnover: Turnover | undefined,
  ) {
    this.timings = signals.steps.filter(({ stepMs, batch }) => Number.isFinite(stepMs) && stepMs > 0 && batch > 0);
  }

  /**
   * A decode step with `sequences` on the whole unit. Whatever slows the present layout against its baseline (longer
   * contexts, a busy host) is taken to slow the other too, so a live time is never compared with a bare probe.
   */
  stepMs(layout: Layout, sequences: number, contextTokens: number, nodes = this.unit.nodes): number | undefined {
    const baseline = this.baseline(layout)(nodes, batchPerReplica(layout, sequences, nodes), contextTokens);
    if (baseline === undefined) return undefined;
    const present = this.drift(this.unit.layout, sequences, contextTokens, this.unit.nodes);
    const own = this.drift(layout, sequences, contextTokens, nodes);
    const trust = present && own ? trustInOldTimings * own.nearness : 0;
    return baseline * Math.exp(trust * (own?.logRatio ?? 0) + (1 - trust) * (present?.logRatio ?? 0));
  }

  /**
   * A step and the prefill of the requests that it makes room for. In `ep` a lone prompt keeps one rank busy and the
   * rest waiting, so long prompts can undo a faster step. Only the cost model knows this.
   */
  tokenMs(layout: Layout, sequences: number, contextTokens: number, nodes = this.unit.nodes): number | undefined {
    const { predictor, turnover } = this;
    const stepMs = this.stepMs(layout, sequences, contextTokens, nodes);
    if (stepMs === undefined || !predictor || !turnover) return stepMs;
    // A request never waits for its own prompt.
    const prompts = (batchPerReplica(layout, sequences, nodes) - 1) / turnover.outputTokens;
    return stepMs + predictor.prefillMs(layout, nodes, prompts, turnover.promptTokens);
  }

  switchMs(from: Layout, to: Layout): Pick<SwitchTiming, "totalMs" | "pauseMs"> {
    const measured = (a: Layout, b: Layout): SwitchTiming | undefined =>
      this.signals.switches.find((timing) => timing.from === a && timing.to === b);
    const modelled = this.predictor?.switchMs(from, to, this.unit.nodes);
    return measured(from, to) ?? measured(to, from) ?? modelled ?? this.signals.switches[0] ?? unknownSwitch;
  }

  kvTokens(layout: Layout, nodes = this.unit.nodes): number | undefined {
    const { kvTokenCapacity } = this.signals;
    const reported = kvTokenCapacity[layout];
    // Every node holds the same weights outside `ep`, so there the room is proportional to the nodes.
    if (reported !== undefined && (nodes === this.unit.nodes || layout !== "ep")) {
      return (reported * nodes) / this.unit.nodes;
    }
    if (!this.predictor) return undefined;
    const known = reported === undefined ? this.unit.layout : layout;
    const modelled = this.predictor.kvTokens(known, this.unit.nodes);
    const correction = modelled > 0 ? (kvTokenCapacity[known] ?? modelled) / modelled : 1;
    return this.predictor.kvTokens(layout, nodes) * correction;
  }

  private drift(layout: Layout, sequences: number, contextTokens: number, nodes: number): Drift | undefined {
    const baseline = this.baseline(layout);
    return driftNear(
      this.timings.filter((t) => t.source === "live" && t.layout === layout && (layout === "tp" || t.nodes === nodes)),
      (timing) => baseline(timing.nodes, timing.batch, timing.contextTokens) ?? timing.stepMs,
      batchPerReplica(layout, sequences, nodes),
      contextTokens,
    );
  }

  private baseline(layout: Layout): Baseline {
    const baseline = this.baselines.get(layout) ?? this.findBaseline(layout);
    this.baselines.set(layout, baseline);
    return baseline;
  }

  /**
   * The step times that live ones are compared with: probes if there are any, else the cost model, else live timings.
   */
  private findBaseline(layout: Layout): Baseline {
    const { predictor } = this;
    const own = this.timings.filter((timing) => timing.layout === layout);
    const probes = own.filter((timing) => timing.source === "probe");
    if (probes.length === 0 && predictor) return (...point) => predictor.stepMs(layout, ...point);
    const points = probes.length > 0 ? probes : own;
    const measuredNodes = (points.find((timing) => timing.nodes === this.unit.nodes) ?? points[0])?.nodes;
    if (measuredNodes === undefined) return () => undefined;
    const curve = stepCurve(points.filter((timing) => timing.nodes === measuredNodes));
    return (nodes, batch, contextTokens) => {
      if (nodes === measuredNodes || layout === "tp") return curve(batch);
      if (!predictor) return undefined;
      const modelled = (count: number): number => predictor.stepMs(layout, count, batch, contextTokens);
      return (curve(batch) * modelled(nodes)) / modelled(measuredNodes);
    };
  }
}

function batchPerReplica(layout: Layout, sequences: number, nodes: number): number {
  return Math.max(1, layout === "tp" ? sequences / nodes : sequences);
}

interface Point {
  batch: number;
  stepMs: number;
}

/** Step time as a function of batch, through noisy timings. There must be at least one. */
function stepCurve(timings: StepTiming[]): (batch: number) => number {
  const points = neverFalling(
    [...groupBy(timings, (timing) => timing.batch)]
      .map(([batch, group]) => ({ batch, stepMs: lowerMedian(group.map((timing) => timing.stepMs)) }))
      .sort((a, b) => a.batch - b.batch),
  );
  const first = at(points, 0);
  const last = at(points, points.length - 1);
  // Past the last point the slope comes from a wide span, since two close points would magnify their noise.
  const anchor = points.findLast((point) => point.batch <= last.batch / 2) ?? first;
  return (batch) => {
    if (batch <= first.batch || first === last) return first.stepMs;
    const above = points.findIndex((point) => point.batch >= batch);
    const [low, high] = above < 0 ? [anchor, last] : [at(points, above - 1), at(points, above)];
    return low.stepMs + ((high.stepMs - low.stepMs) * (batch - low.batch)) / (high.batch - low.batch);
  };
}

function lowerMedian(values: number[]): number {
  return at(
    values.toSorted((a, b) => a - b),
    (values.length - 1) >> 1,
  );
}

/** Interference only ever adds time, so a point slower than a larger batch's is noise and takes that one's time. */
function neverFalling(points: Point[]): Point[] {
  return points.map(({ batch }, index) => ({
    batch,
    stepMs: Math.min(...points.slice(index).map((point) => point.stepMs)),
  }));
}

/** How much slower than expected live steps were near a batch and a context length. */
interface Drift {
  logRatio: number;
  /** 1 when a timing was taken at this very point, and towards 0 when all were far from it. */
  nearness: number;
}

function driftNear(
  live: StepTiming[],
  expectedMs: (timing: StepTiming) => number,
  batch: number,
  contextTokens: number,
): Drift | undefined {
  if (live.length === 0) return undefined;
  const octaves = (a: number, b: number): number => Math.log2(Math.max(a, 1) / Math.max(b, 1));
  const weighted = live.map((timing) => ({
    weight: 1 / (1 + octaves(timing.batch, batch) ** 2 + octaves(timing.contextTokens, contextTokens) ** 2) ** 2,
    logRatio: Math.log(timing.stepMs / expectedMs(timing)),
  }));
  return {
    logRatio: sumOf(weighted, (one) => one.weight * one.logRatio) / sumOf(weighted, (one) => one.weight),
    nearness: Math.max(...weighted.map((one) => one.weight)),
  };
}
