import { writeFile } from "node:fs/promises";
import { type PlatformInput, platformFor } from "../../planner/inputs.js";
import { renderPage } from "../../planner/report/html.js";
import { simulationPage } from "../../policy/simulator/page.js";
import { type SimulationRequest, simulate } from "../../policy/simulator/simulate.js";
import { readTrace, type TraceRequest } from "../../policy/simulator/trace.js";
import type { TimeOptions } from "../../policy/simulator/trace-times.js";
import { policyDefaults, type TierGoal } from "../../policy/types.js";
import type { Layout } from "../../protocol/unit.js";
import { InputError, messageOf } from "../../support/errors.js";
import {
  type FlagsFor,
  type GoalFlags,
  millisecondsOf,
  platformInputOf,
  printJson,
  printPage,
  tierGoalsOf,
} from "./plan.js";

export interface SimulateFlags extends FlagsFor<PlatformInput>, GoalFlags, TimeOptions {
  trace: string;
  nodes: number;
  minUnits: number;
  maxUnits?: number;
  minNodes?: number;
  cooldown?: string;
  scaleDownDelay?: string;
  minGain?: number;
  layouts: Layout[];
  speed: number;
  burst?: string;
  report?: string;
}

/** For a trace with arrival times and no goal given. A batch that arrives at once has none. */
const servingGoal = { timeToFirstTokenMs: 2000, timePerTokenMs: 50 };

/** Runs `moeshift simulate`, which replays a trace under the policy and under each fixed layout. */
export async function runSimulate(options: SimulateFlags): Promise<void> {
  const request = await requestOf(options);
  const comparison = simulate(request);
  const html = (): string => renderPage(simulationPage(request, comparison, 1000));
  if (options.report) {
    await writeFile(options.report, html()).catch((error) => {
      throw new InputError(`cannot write the report: ${messageOf(error)}`);
    });
  }
  const runs = comparison.runs.map(({ samples: _, ...run }) => run);
  if (options.output === "json") printJson({ ...comparison, goals: request.settings.tiers, runs });
  else if (options.output === "html") console.log(html());
  else printPage(simulationPage(request, comparison, 10));
}

async function requestOf(options: SimulateFlags): Promise<SimulationRequest> {
  const {
    nodes,
    minUnits: min,
    maxUnits: max = Math.max(1, min),
    minNodes = nodes,
    minGain = policyDefaults.minGain,
  } = options;
  if (min > max) throw new InputError("--min-units may not exceed --max-units");
  if (minNodes > nodes) throw new InputError("--min-nodes may not exceed --nodes");
  if (minGain > 1) throw new InputError("--min-gain is a fraction, such as 0.1");
  const trace = await readTrace(options.trace, options);
  const timed = trace.some(({ arrivalMs }) => arrivalMs > 0);
  const tiers = tierGoalsOf(options) ?? [{ name: "default", ...(timed && servingGoal) }];
  const platform = await platformFor(platformInputOf(options), max * nodes * (options.devicesPerNode ?? 2));
  const paced = trace.map((request) => ({ ...request, arrivalMs: request.arrivalMs / options.speed }));
  return {
    platform,
    requests: options.burst === undefined ? paced : withBurst(paced, options.burst, tiers),
    minNodes,
    compare: [...new Set(options.layouts)],
    settings: {
      cooldownMs: millisecondsOf(options.cooldown, "--cooldown") ?? policyDefaults.cooldownMs,
      scaleDownDelayMs: millisecondsOf(options.scaleDownDelay, "--scale-down-delay") ?? policyDefaults.scaleDownDelayMs,
      minGain,
      units: { min, max },
      nodesPerUnit: nodes,
      tiers,
    },
  };
}

function withBurst(requests: TraceRequest[], burst: string, [urgent, ...others]: TierGoal[]): TraceRequest[] {
  const [startMs, lengthMs, ...extra] = burst.split(":").map((text) => millisecondsOf(text, "--burst"));
  if (startMs === undefined || lengthMs === undefined || extra.length > 0) {
    throw new InputError(`--burst needs a start and a length, such as 10m:2m, not "${burst}"`);
  }
  if (others.length === 0) throw new InputError("--burst needs two tiers, such as --tier urgent:1s:25ms --tier batch");
  const within = ({ arrivalMs }: TraceRequest): boolean => arrivalMs >= startMs && arrivalMs < startMs + lengthMs;
  return requests.map((request) => (within(request) ? { ...request, tier: urgent?.name } : request));
}
