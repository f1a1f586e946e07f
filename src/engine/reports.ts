import { type Grid, gridLayouts, groupsPerNode } from "../parallel/layouts.js";
import type { Capabilities, Signals } from "../protocol/reports.js";
import { sumOf } from "../support/collections.js";
import type { Memory, ReshardStrategy } from "./memory.js";
import type { Node } from "./node.js";
import { pageTokens, type Sequence, tokenCount } from "./scheduler/sequence.js";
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
  const { site, maxSequenceTokens } = node.serving;
  const layouts = node.layoutsLike(site.grid);
  const strategies = strategiesOf(node.memory, site.grid);
  const lacks = gridLayouts.filter((layout) => !layouts.includes(layout)).map((layout) => `the ${layout} layout`);
  if (lacks.length === 0 && strategies.length === 0) lacks.push("a switch of layout");
  const limitations = lacks.map((what) => `memoryBytesPerDevice (${node.memory.bytes}) has no room for ${what}.`);
  return { layouts, strategies, resizes: strategies.length > 0, maxSequenceTokens, limitations };
}

export function signalsOf(node: Node | undefined, { steps, switches }: Timings): Signals {
  const { running = [], waiting = [], sequences: all = [], groups = [] } = node?.scheduler ?? {};
  const kvTokenCapacity: Signals["kvTokenCapacity"] = {};
  if (node?.serving) {
    for (const layout of gridLayouts) {
      const grid = { ...node.serving.site.grid, layout };
      kvTokenCapacity[layout] = node.memory.kvTokens(grid) * groupsPerNode(grid);
    }
  }
  return {
    running: running.length,
    waiting: waiting.length,
    contextTokens: sumOf(running, tokenCount),
    generatedTokens: sumOf(all, ({ output }) => output.length),
    budgetTokens: sumOf(all, ({ output, sampling }) => sampling.maxTokens - output.length),
    prefillTokens: sumOf(unprefilled(all).values(), (tokens) => tokens),
    kvTokensUsed: sumOf(groups, ({ pool }) => pool.used) * pageTokens,
    kvTokenCapacity,
    steps,
    switches,
  };
}

/** By generation, since its samples share one prefill. */
function unprefilled(sequences: Sequence[]): Map<string, number> {
  const tokens = new Map<string, number>();
  for (const { id, prompt, computed } of sequences) {
    tokens.set(id, Math.min(tokens.get(id) ?? Infinity, Math.max(0, prompt.length - computed)));
  }
  return tokens;
}
