import { randomInt } from "node:crypto";
import type { ProcessGroup } from "../../distributed/collective/types.js";
import { evenPart, lengthOf } from "../../distributed/reshard/placement.js";
import type { ParallelConfig } from "../../model/layouts.js";
import { defaultSamplingParams as sampling } from "../../protocol/generation.js";
import type { Layout } from "../../protocol/unit.js";
import { at, range } from "../../support/collections.js";
import type { EngineNode, Serving } from "../node.js";
import { feasibleStrategies } from "../reports.js";
import type { Batch, Chunk } from "../scheduler/batch.js";
import { pagesFor } from "../scheduler/sequence.js";
import { NodeSwitch } from "../switch/node-switch.js";

/** The policy compares these by their decode steps. It takes `cp` only for long prompts. */
const probedLayouts = ["tp", "ep"] as const;
const probeContextTokens = 64;
/** The least of a size's steps counts, since noise only adds. Steps are repeated for about this long. */
const repeatForMs = 100;
const [minRepeats, maxRepeats] = [2, 8];
/** Batches stop growing once a step takes this long. */
const longestStepMs = 120;
/** Under this batch, only a far longer step stops them: small ones alone give the policy no slope, or a cold one. */
const leastBatch = 64;
const longestSmallStepMs = 2000;

/** Times decode steps in this layout, switches, times them in the other, and switches back. All nodes do it together. */
export async function calibrate(
  node: EngineNode,
  nodes: ProcessGroup,
  maxStepTokens: number,
  signal: AbortSignal,
): Promise<void> {
  const { arrangement: home, region: site } = node.serving as Serving;
  const possible = await nodes.allGatherJson(feasibleStrategies(node.memory, site.grid));
  const strategy = at(possible, 0).find((candidate) => possible.every((list) => list.includes(candidate)));
  if (home.layout !== "cp") await probe(node, nodes);
  if (!strategy) return;

  let [here, round] = [home, 0];
  const cross = async (layout: Layout): Promise<void> => {
    const plan = { from: here, to: { ...home, layout }, strategy };
    const switchover = new NodeSwitch(node, plan, { epoch: home.epoch, attempt: ++round });
    await switchover.prepare(maxStepTokens, signal);
    await switchover.commit(signal);
    here = plan.to;
  };
  for (const layout of probedLayouts.filter((other) => other !== home.layout)) {
    await cross(layout);
    await probe(node, nodes);
  }
  await cross(home.layout);
}

/** Nodes must probe the same batches. */
interface Limits {
  context: number;
  maxSequences: number;
  /** An older agent has none. */
  leastBatch?: number;
}

/** Rows decode random tokens after one random prompt, so they spread over the experts as traffic does. */
async function probe(node: EngineNode, nodes: ProcessGroup): Promise<void> {
  const { region: site, stepper, maxSequenceTokens } = node.serving as Serving;
  const { grid } = site;
  const { maxBatchTokens, maxSequences } = node.options.settings;
  const own: Limits = { context: Math.min(maxSequenceTokens, maxBatchTokens + 1), maxSequences, leastBatch };
  const limits = await nodes.allGatherJson(own);
  const least = Math.min(...limits.map((limit) => limit.leastBatch ?? 0));
  const context = Math.min(probeContextTokens, ...limits.map((limit) => limit.context));
  const largest = Math.min(...limits.map((limit) => limit.maxSequences)) * grid.devices * nodesInBatch(grid);

  const pages = node.memory.pagesOutside(grid, [node.memory.weightSpan(site)]).slice(0, pagesFor(context));
  const tokens = (count: number): number[] => range(count).map(() => randomInt(node.model.config.vocabSize));
  const prefill = (): Batch => ({ copies: [], chunks: [{ start: 0, tokenIds: tokens(context - 1), pages }] });
  const decode = (index: number): Chunk => ({
    start: context - 1,
    tokenIds: tokens(1),
    pages,
    draw: { sampling, history: { index, position: context, outputLength: 0 } },
  });
  const groups = node.scheduler.groups.length;
  const timeStep = async (batch: number): Promise<number> => {
    const batches = range(groups).map((group) => {
      const rows = evenPart(batch, groups * nodesInBatch(grid), (nodes.rank % nodesInBatch(grid)) * groups + group);
      return { copies: [], chunks: range(lengthOf(rows)).map(decode) };
    });
    const startedAtMs = performance.now();
    await stepper.execute(batches);
    return performance.now() - startedAtMs;
  };
  const slowest = async (ms: number): Promise<number> => Math.max(...(await nodes.allGatherJson(ms)));

  await stepper.execute(range(groups).map(prefill));
  for (let batch = 1; ; batch = Math.min(4 * batch, largest)) {
    const times = [await timeStep(batch)];
    const repeats = Math.min(maxRepeats, Math.max(minRepeats, repeatForMs / (await slowest(at(times, 0)))));
    while (times.length <= repeats) times.push(await timeStep(batch));
    const stepMs = await slowest(Math.min(...times));
    node.timings.probed(grid, batch, context, stepMs);
    if (batch === largest || stepMs > (batch < least ? longestSmallStepMs : longestStepMs)) return;
  }
}

/** A timing's batch is the whole unit's in `ep`, and one node's in `tp`. */
function nodesInBatch(grid: ParallelConfig): number {
  return grid.layout === "ep" ? grid.nodes : 1;
}
