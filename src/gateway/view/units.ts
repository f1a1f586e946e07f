import { evenPart, type Span } from "../../distributed/reshard/placement.js";
import { headsOf, type ParallelConfig, tpSizeOf } from "../../model/layouts.js";
import { shapeOf } from "../../planner/shape/read.js";
import type { AgentReport } from "../../protocol/reports.js";
import type { ServiceSummary } from "../../protocol/summary.js";
import { groupBy, minBy, range } from "../../support/collections.js";
import { unlessInputError } from "../../support/errors.js";
import type { ModelOutline, NodePanel, RankShard, UnitPanel } from "./state.js";

/** Reads a model's sizes with the planner's reader, which also knows the families that only vLLM and SGLang run. */
export function outlineOf(config: unknown): ModelOutline | undefined {
  return unlessInputError(() => {
    const { type, experts, mixers } = shapeOf(config, "config.json");
    const attention = mixers.find(({ state }) => state === 0) ?? mixers[0];
    return attention && { type, experts: experts?.count ?? 0, heads: attention.heads, kvHeads: attention.kvHeads };
  });
}

/** The experts and attention heads that a rank holds. */
export function rankShardOf(model: ModelOutline, parallel: ParallelConfig, rank: number, engine?: string): RankShard {
  const tpSize = tpSizeOf(parallel);
  const expertsOf = engine === "vllm" ? vllmExperts : evenPart;
  return {
    rank,
    experts:
      parallel.layout === "ep" ? expertsOf(model.experts, parallel.nodes * parallel.devices, rank) : [0, model.experts],
    slice: [rank % tpSize, tpSize],
    heads: headsOf(model, parallel, rank).query,
  };
}

/** When the ranks do not divide the experts, vLLM gives one more to each of the first ranks. */
function vllmExperts(experts: number, ranks: number, rank: number): Span {
  const start = (index: number): number => index * Math.floor(experts / ranks) + Math.min(index, experts % ranks);
  return [start(rank), start(rank + 1)];
}

/** Placements come from the agents' own reports, so they stay true while the operator is away. */
export function unitPanelsOf(reports: AgentReport[], model?: ModelOutline, digest?: ServiceSummary): UnitPanel[] {
  const byUnit = groupBy(reports, ({ unit }) => unit);
  const phases = new Map(digest?.units.map(({ index, phase }) => [index, phase]));
  return [...new Set([...byUnit.keys(), ...phases.keys()])]
    .sort((a, b) => a - b)
    .map((index) => {
      const agents = (byUnit.get(index) ?? []).sort((a, b) => a.node - b.node);
      const newest = minBy(
        agents.flatMap(({ arrangement }) => arrangement ?? []),
        ({ epoch }) => -epoch,
      );
      const nodes = agents.map((agent) => nodePanelOf(agent, model, digest));
      return { index, phase: phases.get(index) ?? "", layout: newest?.layout, nodes };
    });
}

function nodePanelOf(
  report: AgentReport,
  model: ModelOutline | undefined,
  digest: ServiceSummary | undefined,
): NodePanel {
  const { node: slot, host, instance, phase, arrangement, signals, capabilities } = report;
  const view = { slot, host, activity: activityOf(report), sequences: signals.running, ranks: [] };
  const nodeIndex = arrangement?.members.findIndex((member) => member.instance === instance) ?? -1;
  if (phase !== "serving" || !arrangement || nodeIndex < 0) return view;
  const { layout, members } = arrangement;
  const capacity = signals.kvTokenCapacity[layout];
  const parallel = { layout, nodes: members.length, devices: digest?.devicesPerNode ?? 0 };
  const shardOn = (device: number): RankShard[] =>
    model ? [rankShardOf(model, parallel, nodeIndex * parallel.devices + device, digest?.engine)] : [];
  const ranks = range(parallel.devices).flatMap(shardOn);
  // Its ranks work too, but another node counts their sequences and their KV.
  if (capabilities.fronts === 0) return { ...view, sequences: undefined, ranks };
  return { ...view, kvUsed: capacity ? Math.min(1, signals.kvTokensUsed / capacity) : undefined, ranks };
}

function activityOf({ phase, draining, switch: progress, update }: AgentReport): string | undefined {
  if (draining) return "draining";
  if (progress && ["preparing", "prepared", "committing"].includes(progress.phase)) return "switching";
  if (update?.phase === "applying") return "updating weights";
  return phase === "serving" ? undefined : phase;
}
