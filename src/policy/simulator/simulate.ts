import { deploy, hasDriver, type ServingPlatform } from "../../planner/cost/deployment.js";
import { fitProblem } from "../../planner/estimate.js";
import type { Layout } from "../../protocol/unit.js";
import { at, range } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import type { PolicySettings, TierGoal } from "../types.js";
import type { RequestLatency } from "./gateway.js";
import { runScenario, type Trajectory } from "./scenario.js";
import type { TraceRequest } from "./trace.js";

export interface SimulationRequest {
  platform: ServingPlatform;
  requests: TraceRequest[];
  settings: Omit<PolicySettings, "layout" | "smallerSizes">;
  /** The fewest nodes that a unit may shrink to. */
  minNodes: number;
  /** The fixed layouts to compare `auto` with. */
  compare: readonly Layout[];
}

export interface TierResult {
  name: string;
  requests: number;
  goalsMet: number;
  ttftMs: { p50: number; p99: number };
  tpotMs: { p50: number; p99: number };
}

export interface SimulationRun extends Omit<Trajectory, "outcomes"> {
  layout: Layout | "auto";
  /** Of the requests whose tier has a goal, the fraction that met it. */
  goalsMet: number;
  tiers: TierResult[];
}

export interface SimulationResult {
  requests: number;
  runs: SimulationRun[];
  notes: string[];
}

/** Replays requests under the policy and under each fixed layout. Every run may scale and shrink alike. */
export function simulate({ platform, requests, settings, minNodes, compare }: SimulationRequest): SimulationResult {
  const names = settings.tiers.map(({ name }) => name);
  const ofUnknownTier = requests.find(({ tier }) => tier !== undefined && !names.includes(tier));
  if (ofUnknownTier)
    throw new InputError(`the trace has requests of tier "${ofUnknownTier.tier}"; give it with --tier`);
  const longest = requests.reduce((most, one) => Math.max(most, one.inputTokens + one.outputTokens), 0);
  // A fixed layout never switches, so it leaves no memory to another.
  const fixed: ServingPlatform = hasDriver(platform.engine) ? { ...platform, switchStrategy: "restart" } : platform;
  const problem = (on: ServingPlatform, layout: Layout, nodes = settings.nodesPerUnit): string | undefined =>
    fitProblem(deploy(on, layout, nodes), longest);
  const automatic = (["ep", "tp"] as const).filter((layout) => !problem(platform, layout));
  if (automatic.length === 0) {
    const problems = new Set([problem(platform, "ep"), problem(platform, "tp")]);
    throw new InputError(`the model does not fit: ${[...problems].join("; ")}`);
  }

  const run = (on: ServingPlatform, layout: SimulationRun["layout"], layouts: Layout[]): SimulationRun => {
    const smallerSizes = range(settings.nodesPerUnit).filter(
      (nodes) => nodes >= minNodes && layouts.every((one) => !problem(on, one, nodes)),
    );
    const { outcomes, ...trajectory } = runScenario({
      platform: on,
      requests,
      layouts,
      settings: { ...settings, layout, smallerSizes },
    });
    return { layout, ...summarise(outcomes, settings.tiers), ...trajectory };
  };
  const { notes, maxContextTokens } = platform.shape;
  return {
    requests: requests.length,
    runs: [
      run(platform, "auto", automatic),
      ...compare.filter((one) => !problem(fixed, one)).map((one) => run(fixed, one, [one])),
    ],
    notes: [
      ...compare.flatMap((layout) =>
        problem(fixed, layout) ? `${layout} is left out: ${problem(fixed, layout)}` : [],
      ),
      ...(["ep", "tp"] as const)
        .filter((layout) => problem(platform, layout) && !problem(fixed, layout))
        .map((layout) => `auto keeps off ${layout}: ${problem(platform, layout)}`),
      ...(longest > maxContextTokens
        ? [`requests longer than the config's ${maxContextTokens} positions are served too`]
        : []),
      ...notes,
    ],
  };
}

export function summarise(outcomes: RequestLatency[][], goals: TierGoal[]): Pick<SimulationRun, "goalsMet" | "tiers"> {
  const metIn = (some: RequestLatency[]): number =>
    some.length === 0 ? 1 : some.filter(({ met }) => met).length / some.length;
  const spread = (some: RequestLatency[], field: "ttftMs" | "tpotMs"): TierResult["ttftMs"] => {
    const sorted = Float64Array.from(some, (one) => one[field]).sort();
    const percentile = (fraction: number): number => sorted[Math.ceil(fraction * sorted.length) - 1] ?? 0;
    return { p50: percentile(0.5), p99: percentile(0.99) };
  };
  const judged = goals.flatMap((goal, index) =>
    (goal.timePerTokenMs ?? goal.timeToFirstTokenMs) === undefined ? [] : at(outcomes, index),
  );
  return {
    goalsMet: metIn(judged),
    tiers: outcomes.map((some, index) => ({
      name: at(goals, index).name,
      requests: some.length,
      goalsMet: metIn(some),
      ttftMs: spread(some, "ttftMs"),
      tpotMs: spread(some, "tpotMs"),
    })),
  };
}
