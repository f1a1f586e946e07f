import { attentionGroupsPerNode, type ParallelConfig, type ParallelLayout, parallelLayouts } from "../model/layouts.js";
import type { EngineCapabilities, EngineSignals, PrefillBacklog } from "../protocol/reports.js";
import { systemClock } from "../support/clock.js";
import { groupBy, minBy, sumOf } from "../support/collections.js";
import type { MemoryMap, ReshardStrategy } from "./memory/memory-map.js";
import type { EngineNode } from "./node.js";
import type { PrefillEstimator } from "./profiling/prefill-estimator.js";
import type { Timings } from "./profiling/timings.js";
import type { AttentionGroup } from "./scheduler/attention-group.js";
import { type Sequence, sequenceLength, tokensNeeded } from "./scheduler/sequence.js";

/** Overlapped is best, unless holding both layouts would take most of the KV cache. */
export function feasibleStrategies(memory: MemoryMap, grid: ParallelConfig): ReshardStrategy[] {
  const [ep, tp]: [ParallelConfig, ParallelConfig] = [
    { ...grid, layout: "ep" },
    { ...grid, layout: "tp" },
  ];
  const room = (strategy: ReshardStrategy): number =>
    Math.min(memory.kvTokensDuring(ep, tp, strategy), memory.kvTokensDuring(tp, ep, strategy));
  const ranked: ReshardStrategy[] = ["overlapped", "inPlace"];
  if (2 * room("overlapped") < room("inPlace")) ranked.reverse();
  return ranked.filter((strategy) => room(strategy) > 0);
}

export function capabilitiesOf(node: EngineNode | undefined): EngineCapabilities {
  if (!node?.serving) {
    const strategies: ReshardStrategy[] = ["overlapped", "inPlace"];
    return { layouts: [...parallelLayouts], strategies, resizes: true, maxSequenceTokens: 0, limitations: [] };
  }
  const { arrangement, region: site, maxSequenceTokens } = node.serving;
  const layouts = node.layoutsThatFit(site.grid);
  const strategies = feasibleStrategies(node.memory, site.grid);
  const lacks = parallelLayouts.filter((layout) => !layouts.includes(layout)).map((layout) => `the ${layout} layout`);
  if (lacks.length === 0 && strategies.length === 0) lacks.push("a switch of layout");
  const limitations = lacks.map((what) => `memoryBytesPerDevice (${node.memory.bytes}) has no room for ${what}.`);
  const fronts = node.scheduledNodes(arrangement);
  return { layouts, strategies, resizes: strategies.length > 0, maxSequenceTokens, fronts, limitations };
}

export function signalsOf(node: EngineNode | undefined, { steps, switches }: Timings): EngineSignals {
  const { running = [], waiting = [], sequences: all = [], groups = [] } = node?.scheduler ?? {};
  const kvTokenCapacity: EngineSignals["kvTokenCapacity"] = {};
  const sequenceTokenCapacity: EngineSignals["kvTokenCapacity"] = {};
  const prompts = unprefilled(all);
  const longest = all.reduce((most, sequence) => Math.max(most, tokensNeeded(sequence)), 0);
  if (node?.serving) {
    for (const layout of parallelLayouts) {
      const grid = { ...node.serving.region.grid, layout };
      kvTokenCapacity[layout] = node.memory.kvTokens(grid) * attentionGroupsPerNode(grid);
      sequenceTokenCapacity[layout] = node.sequenceTokens(grid);
    }
  }
  return {
    running: running.length,
    waiting: waiting.length,
    contextTokens: sumOf(running, sequenceLength),
    generatedTokens: sumOf(all, ({ output }) => output.length),
    budgetTokens: sumOf(all, ({ output, sampling }) => sampling.maxTokens - output.length),
    prefillTokens: sumOf(prompts, tokensLeft),
    kvTokensUsed: sumOf(groups, ({ pool, tokensPerPage }) => pool.used * tokensPerPage),
    kvTokenCapacity,
    sequenceTokenCapacity,
    longestSequenceTokens: Math.min(longest, node?.serving?.maxSequenceTokens ?? 0),
    prefills:
      node?.serving && node.prefill.timed
        ? backlogsOf(awaitingFirstToken(prompts, groups), node.prefill, node.serving.region.grid, systemClock.now())
        : [],
    steps,
    switches,
  };
}

/** For each generation that has not been prefilled, its furthest sample, since the samples share one prefill. */
export function unprefilled(sequences: Sequence[]): Sequence[] {
  const furthest = new Map<string, Sequence>();
  for (const sequence of sequences) {
    if (sequence.computed > (furthest.get(sequence.id)?.computed ?? -1)) furthest.set(sequence.id, sequence);
  }
  return [...furthest.values()].filter((sequence) => tokensLeft(sequence) > 0);
}

export function tokensLeft({ prompt, computed }: Sequence): number {
  return prompt.length - computed;
}

/** The prompts that wait for their first token, less what the prefix cache has of those that have not begun. */
export function awaitingFirstToken(prompts: Sequence[], groups: AttentionGroup[]): Sequence[] {
  const withCached = (sequence: Sequence): Sequence => ({
    ...sequence,
    computed: Math.max(0, ...groups.map((group) => group.prefixOf(sequence).tokens)),
  });
  return prompts
    .filter(({ output }) => output.length === 0)
    .map((one) => (one.pages.length > 0 ? one : withCached(one)));
}

export function backlogsOf(
  prompts: Sequence[],
  model: PrefillEstimator,
  grid: ParallelConfig,
  nowMs: number,
): PrefillBacklog[] {
  const msIn = (layout: ParallelLayout, sequence: Sequence): number =>
    model.prefillMs({ ...grid, layout }, tokensLeft(sequence), sequence.computed);
  return [...groupBy(prompts, ({ priority }) => priority)].map(([priority, list]) => {
    const longest = minBy(list, (sequence) => -msIn("cp", sequence)) as Sequence;
    return {
      priority,
      tokens: tokensLeft(longest),
      waitedMs: Math.max(0, nowMs - longest.arrivedAtMs),
      aloneMs: { ep: msIn("ep", longest), tp: msIn("tp", longest), cp: msIn("cp", longest) },
      allInCpMs: sumOf(list, (sequence) => msIn("cp", sequence)),
    };
  });
}

/** Each device's expert load, for reports that cannot wait for ranks. A reading is as old as the one before it. */
export class ExpertLoadGauge {
  private rows: number[] | undefined;
  private asking = false;

  read(node: EngineNode | undefined): number[] | undefined {
    if (node?.serving?.region.grid.layout !== "ep" || !node.model.config.moe) this.rows = undefined;
    else if (!this.asking) void this.ask(node);
    return this.rows;
  }

  private async ask({ workers: ranks }: EngineNode): Promise<void> {
    this.asking = true;
    // Ranks that stop or fail are reported by their steps.
    const figures = await ranks.call("figures", () => []).catch(() => undefined);
    this.rows = figures?.map(({ expertRows }) => sumOf(expertRows, (rows) => rows));
    this.asking = false;
  }
}
