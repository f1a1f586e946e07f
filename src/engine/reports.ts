import { attentionGroupsPerNode, type ParallelConfig, type ParallelLayout, parallelLayouts } from "../model/layouts.js";
import type { EngineCapabilities, EngineSignals, PrefillBacklog } from "../protocol/reports.js";
import { systemClock } from "../support/clock.js";
import { groupBy, minBy, sumOf } from "../support/collections.js";
import type { ReshardStrategy } from "./memory/memory-map.js";
import type { EngineNode } from "./node.js";
import type { Timings } from "./profiling/timings.js";
import { type Sequence, sequenceLength } from "./scheduler/sequence.js";

/** What the engine can do with its memory, as the agent reports it to the operator and the gateways. */
export function capabilitiesOf(node: EngineNode | undefined): EngineCapabilities {
  if (!node?.core) {
    const strategies: ReshardStrategy[] = ["overlapped", "inPlace"];
    return { layouts: [...parallelLayouts], strategies, resizes: true, maxSequenceTokens: 0, limitations: [] };
  }
  const { arrangement, parallel, maxSequenceTokens } = node.core;
  const layouts = node.layoutsThatFit(parallel);
  const strategies = node.memory.feasibleStrategies(parallel);
  const lacks = parallelLayouts.filter((layout) => !layouts.includes(layout)).map((layout) => `the ${layout} layout`);
  if (lacks.length === 0 && strategies.length === 0) lacks.push("a switch of layout");
  const limitations = lacks.map((what) => `memoryBytesPerDevice (${node.memory.bytes}) has no room for ${what}.`);
  const fronts = node.scheduledNodes(arrangement);
  return { layouts, strategies, resizes: strategies.length > 0, maxSequenceTokens, fronts, limitations };
}

/** The engine's load and timings, from which the policy decides on switches. */
export function signalsOf(node: EngineNode | undefined, { steps, switches }: Timings): EngineSignals {
  const { running = [], waiting = [], sequences: all = [], groups = [] } = node?.scheduler ?? {};
  const kvTokenCapacity: EngineSignals["kvTokenCapacity"] = {};
  const sequenceTokenCapacity: EngineSignals["kvTokenCapacity"] = {};
  const prompts = unprefilled(all);
  if (node?.core) {
    for (const layout of parallelLayouts) {
      const parallel = { ...node.core.parallel, layout };
      kvTokenCapacity[layout] = node.memory.kvTokens(parallel) * attentionGroupsPerNode(parallel);
      sequenceTokenCapacity[layout] = node.sequenceTokens(parallel);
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
    longestSequenceTokens: node?.longestSequenceTokens ?? 0,
    prefills: node?.core && node.prefill.timed ? backlogsOf(prompts, node, node.core.parallel) : [],
    steps,
    switches,
  };
}

/** For each generation that has not been prefilled, its furthest sample, since the samples share one prefill. */
function unprefilled(sequences: Sequence[]): Sequence[] {
  const furthest = new Map<string, Sequence>();
  for (const sequence of sequences) {
    if (sequence.computed > (furthest.get(sequence.id)?.computed ?? -1)) furthest.set(sequence.id, sequence);
  }
  return [...furthest.values()].filter((sequence) => tokensLeft(sequence) > 0);
}

function tokensLeft({ prompt, computed }: Sequence): number {
  return prompt.length - computed;
}

/** For each priority, the prefill still to do before first tokens. Cached prefixes of waiting prompts are left out. */
function backlogsOf(prompts: Sequence[], node: EngineNode, parallel: ParallelConfig): PrefillBacklog[] {
  const withCached = (sequence: Sequence): Sequence => ({
    ...sequence,
    computed: Math.max(0, ...node.scheduler.groups.map((group) => group.prefixOf(sequence).tokens)),
  });
  const beforeFirstToken = prompts
    .filter(({ output }) => output.length === 0)
    .map((sequence) => (sequence.pages.length > 0 ? sequence : withCached(sequence)));
  const msIn = (layout: ParallelLayout, sequence: Sequence): number =>
    node.prefill.prefillMs({ ...parallel, layout }, tokensLeft(sequence), sequence.computed);
  const nowMs = systemClock.now();
  return [...groupBy(beforeFirstToken, ({ priority }) => priority)].map(([priority, list]) => {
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

/** Reads each device's expert load. A report cannot wait for workers, so it gets the previous read's answer. */
export class ExpertLoadGauge {
  private rows: number[] | undefined;
  private asking = false;

  read(node: EngineNode | undefined): number[] | undefined {
    if (node?.core?.parallel.layout !== "ep" || !node.model.config.moe) this.rows = undefined;
    else if (!this.asking) void this.ask(node);
    return this.rows;
  }

  private async ask({ workers }: EngineNode): Promise<void> {
    this.asking = true;
    // A worker that has stopped or failed is reported by the step loop.
    const stats = await workers.call("stats", () => []).catch(() => undefined);
    this.rows = stats?.map(({ expertRows }) => sumOf(expertRows, (rows) => rows));
    this.asking = false;
  }
}
