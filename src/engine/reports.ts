import { type Grid, gridLayouts, groupsPerNode } from "../parallel/layouts.js";
import type { Capabilities, Signals } from "../protocol/reports.js";
import { systemClock } from "../support/clock.js";
import { sumOf } from "../support/collections.js";
import { backlogsOf, beforeFirstToken, tokensLeft, unprefilled } from "./backlog.js";
import type { Memory, ReshardStrategy } from "./memory.js";
import type { Node } from "./node.js";
import { tokenCount, tokensNeeded } from "./scheduler/sequence.js";
import type { Timings } from "./timings.js";

/** Overlapped is best, unless holding both layouts would take most of the KV cache. */
export function strategiesOf(memory: Memory, grid: Grid): ReshardStrategy[] {
  const [ep, tp]: [Grid, Grid] = [
    { ...grid, layout: "ep" },
    { ...grid, layout: "tp" },
  ];
  const room = (strategy: ReshardStrategy): number =>
    Math.min(memory.kvTokensDuring(ep, tp, strategy), memory.kvTokensDuring(tp, ep, strategy));
  const ranked: ReshardStrategy[] = ["overlapped", "inPlace"];
  if (2 * room("overlapped") < room("inPlace")) ranked.reverse();
  return ranked.filter((strategy) => room(strategy) > 0);
}

export function capabilitiesOf(node: Node | undefined): Capabilities {
  if (!node?.serving) {
    const strategies: ReshardStrategy[] = ["overlapped", "inPlace"];
    return { layouts: [...gridLayouts], strategies, resizes: true, maxSequenceTokens: 0, limitations: [] };
  }
  const { arrangement, site, maxSequenceTokens } = node.serving;
  const layouts = node.layoutsLike(site.grid);
  const strategies = strategiesOf(node.memory, site.grid);
  const lacks = gridLayouts.filter((layout) => !layouts.includes(layout)).map((layout) => `the ${layout} layout`);
  if (lacks.length === 0 && strategies.length === 0) lacks.push("a switch of layout");
  const limitations = lacks.map((what) => `memoryBytesPerDevice (${node.memory.bytes}) has no room for ${what}.`);
  const fronts = node.fronts(arrangement);
  return { layouts, strategies, resizes: strategies.length > 0, maxSequenceTokens, fronts, limitations };
}

export function signalsOf(node: Node | undefined, { steps, switches }: Timings): Signals {
  const { running = [], waiting = [], sequences: all = [], groups = [] } = node?.scheduler ?? {};
  const kvTokenCapacity: Signals["kvTokenCapacity"] = {};
  const sequenceTokenCapacity: Signals["kvTokenCapacity"] = {};
  const prompts = unprefilled(all);
  const longest = all.reduce((most, sequence) => Math.max(most, tokensNeeded(sequence)), 0);
  if (node?.serving) {
    for (const layout of gridLayouts) {
      const grid = { ...node.serving.site.grid, layout };
      kvTokenCapacity[layout] = node.memory.kvTokens(grid) * groupsPerNode(grid);
      sequenceTokenCapacity[layout] = node.sequenceTokens(grid);
    }
  }
  return {
    running: running.length,
    waiting: waiting.length,
    contextTokens: sumOf(running, tokenCount),
    generatedTokens: sumOf(all, ({ output }) => output.length),
    budgetTokens: sumOf(all, ({ output, sampling }) => sampling.maxTokens - output.length),
    prefillTokens: sumOf(prompts, tokensLeft),
    kvTokensUsed: sumOf(groups, ({ pool, tokensPerPage }) => pool.used * tokensPerPage),
    kvTokenCapacity,
    sequenceTokenCapacity,
    longestSequenceTokens: Math.min(longest, node?.serving?.maxSequenceTokens ?? 0),
    prefills:
      node?.serving && node.prefill.timed
        ? backlogsOf(beforeFirstToken(prompts, groups), node.prefill, node.serving.site.grid, systemClock.now())
        : [],
    steps,
    switches,
  };
}
