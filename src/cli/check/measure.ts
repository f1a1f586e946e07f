import type { LayoutSwitchStatus } from "../../api/layout-switch.js";
import type { MoEService } from "../../api/moe-service.js";
import type { Client } from "../../client/client.js";
import type { Layout, Strategy } from "../../protocol/unit.js";
import { at, minBy } from "../../support/collections.js";
import { requestSwitch } from "../switch.js";
import {
  compareStreams,
  judgeSwitchedStreams,
  maxNoise,
  median,
  noiseOf,
  type StreamComparison,
  type SwitchedStream,
} from "./compare.js";
import {
  agreement,
  type StreamLoad,
  type StreamResult,
  startsDifferently,
  streamAll,
  underLoad,
} from "./load-generator.js";
import type { CheckedLayout, CheckedSwitch } from "./report.js";

/** What every measurement of one check shares. */
interface CheckContext {
  client: Client;
  service: MoEService;
  unit: number;
  strategy?: Strategy;
  traffic: StreamLoad;
  /** The streams from before any switch, which all later ones are compared with. */
  baseline: StreamResult[];
}

type Direction = Pick<CheckedSwitch, "from" | "to">;

/** A long switch sees many streams, so only this is kept of each. */
type Observed = Pick<StreamResult, "longestGapMs" | "stall" | "fault"> & StreamComparison;

export function faultAmong(streams: { fault?: string }[]): string | undefined {
  return streams.find(({ fault }) => fault)?.fault;
}

export function measureLayout(layout: Layout, streams: StreamResult[], baseline: StreamResult[]): CheckedLayout {
  const comparisons = streams.map((one, index) => compareStreams(one, at(baseline, index)));
  const logprobDeviation = noiseOf(comparisons);
  const broken = faultAmong(streams);
  const faults = [
    broken && `a stream broke: ${broken}`,
    startsDifferently(streams, baseline) && "most streams begin with other tokens than before",
    2 * comparisons.filter(({ divergedSharply }) => divergedSharply).length > streams.length &&
      "most streams part from the first ones where no near-tie explains it",
    logprobDeviation > maxNoise && `logprobs differ from the first ones by ${logprobDeviation.toFixed(2)} on average`,
  ];
  return {
    layout,
    firstTokenMs: median(streams.map(({ firstTokenMs }) => firstTokenMs)),
    perTokenMs: median(streams.map(({ perTokenMs }) => perTokenMs)),
    sameTokens: agreement(streams, baseline),
    logprobDeviation,
    fault: faults.find(Boolean) || undefined,
  };
}

/** Switches under load and, if that succeeds, streams in the new layout. `noise` is the most that was seen so far. */
export async function measureSwitchUnderLoad(
  context: CheckContext,
  direction: Direction,
  noise: number,
  onSwitched: (result: CheckedSwitch) => void,
): Promise<CheckedLayout | undefined> {
  const { client, service, unit, strategy, traffic, baseline } = context;
  const timeout = `${Math.ceil(traffic.timeoutMs / 1000)}s`;
  const { result: request, byPrompt } = await underLoad(
    traffic,
    () => requestSwitch(client, service, { unit, to: direction.to, strategy, timeout, reason: "moeshift check" }),
    (one, index): Observed => {
      const { longestGapMs, stall, fault } = one;
      return { longestGapMs, stall, fault, ...compareStreams(one, at(baseline, index)) };
    },
  );
  const result = summarize(context, direction, request.status, byPrompt.flat());
  onSwitched(result);
  if (!result.succeeded) return undefined;

  // The tolerance depends on how far the new layout's rounding is from the old one's, so that is measured first.
  const layout = measureLayout(direction.to, await streamAll(traffic), baseline);
  const switched = byPrompt.flatMap((ofPrompt) => switchedStreamsOf(ofPrompt, result.pauseMs ?? 0));
  result.crossing = judgeSwitchedStreams(switched, Math.max(noise, layout.logprobDeviation));
  result.fault = joined(result.fault, crossingFault(result));
  return layout;
}

function summarize(
  { service, strategy }: CheckContext,
  { from, to }: Direction,
  status: LayoutSwitchStatus | undefined,
  streams: Observed[],
): CheckedSwitch {
  const { phase, message, plan, seconds, pauseMs, requestsMoved, bytesMoved, tokensRecomputed } = status ?? {};
  const succeeded = phase === "Succeeded" && plan !== undefined;
  const cause =
    phase === "Succeeded" ? `the unit had gone to ${to} by itself; set policy.dryRun while you check` : message;
  const mustReshard = (strategy ?? service.spec.switchStrategy) === "reshard" && ![from, to].includes("cp");
  const fallback =
    mustReshard && plan?.strategy !== "reshard"
      ? `it fell back from reshard on ${plan?.strategy}: ${status?.fallbackReason ?? "no reason was given"}`
      : undefined;
  return {
    ...{ from, to, strategy: plan?.strategy, succeeded, seconds, pauseMs, requestsMoved, bytesMoved, tokensRecomputed },
    fallbackReason: status?.fallbackReason,
    longestGapMs: streams.reduce((longest, { longestGapMs }) => Math.max(longest, longestGapMs), 0),
    streams: streams.length,
    streamsBroken: streams.filter(({ fault }) => fault).length,
    fault: succeeded ? joined(fallback, faultAmong(streams)) : cause,
  };
}

function joined(...faults: (string | undefined)[]): string | undefined {
  return faults.filter(Boolean).join("; ") || undefined;
}

/** Of one prompt's streams, the one that crossed has the longest stall, and that is about as long as the pause. */
function switchedStreamsOf(ofPrompt: Observed[], pauseMs: number): SwitchedStream[] {
  const stalled = minBy(ofPrompt, ({ stall }) => -stall.ms);
  return ofPrompt.map((one) => {
    const { deviations, divergedSharply, stall } = one;
    const crossed = one === stalled && stall.position > 0 && stall.ms >= pauseMs / 2;
    return { deviations, divergedSharply, crossedAt: crossed ? stall.position : undefined };
  });
}

function crossingFault({ crossing, strategy }: CheckedSwitch): string | undefined {
  if (crossing && !crossing.agrees) {
    const streams = `${crossing.differing} of ${crossing.compared} streams that crossed the switch`;
    return `${streams} differ from undisturbed ones by more than rounding explains, as with wrong KV or weights`;
  }
  if (crossing?.compared || strategy !== "reshard") return undefined;
  return "no stream could be compared across the switch, so the KV that moved is untested; raise --streams";
}
