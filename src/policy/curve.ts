import type { StepTiming } from "../protocol/reports.js";
import { at, groupBy, sumOf } from "../support/collections.js";

interface Point {
  batch: number;
  stepMs: number;
}

/** Step time as a function of batch, through noisy timings. There must be at least one. */
export function stepCurve(timings: StepTiming[]): (batch: number) => number {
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
export interface Drift {
  logRatio: number;
  /** 1 when a timing was taken at this very point, and towards 0 when all were far from it. */
  nearness: number;
}

export function driftNear(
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
