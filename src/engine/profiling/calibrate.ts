import { randomInt } from "node:crypto";
import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { evenPart, lengthOf } from "../../distributed/reshard/placement.js";
import { defaultSamplingParams as sampling } from "../../protocol/generation.js";
import type { Layout } from "../../protocol/unit.js";
import { at, range } from "../../support/collections.js";
import type { EngineCore } from "../core.js";
import type { EngineNode } from "../node.js";
import type { Batch, Chunk } from "../scheduler/batch.js";
import { pagesFor } from "../scheduler/sequence.js";
import { NodeSwitch } from "../switch/node-switch.js";

/** The policy compares these by their decode steps. It takes `cp` only for long prompts. */
const probedLayouts = ["tp", "ep"] as const;
const probeContextTokens = 64;
/** A batch size's steps are repeated for about this long. The fastest counts, since noise only adds time. */
const repeatForMs = 100;
const [minRepeats, maxRepeats] = [2, 8];
/** Batches stop growing once a step takes this long. */
const longestStepMs = 120;
/** Below this batch size, only a far longer step stops the growth: small batches alone give no slope, or a cold one. */
const leastBatch = 64;
const longestSmallStepMs = 2000;

/** Times decode steps in this layout, switches, times them in the other, and switches back. All nodes take part. */
export async function calibrate(
  node: EngineNode,
  nodes: ProcessGroup,
  maxStepTokens: number,
  signal: AbortSignal,
): Promise<void> {
  const { arrangement: home, parallel } = node.core as EngineCore;
  const possible = await nodes.allGatherJson(node.memory.feasibleStrategies(parallel));
  const strategy = at(possible, 0).find((candidate) => possible.every((list) => list.includes(candidate)));
  if (home.layout !== "cp") await probe(node, nodes);
  if (!strategy) return;

  let [current, attempt] = [home, 0];
  const switchTo = async (layout: Layout): Promise<void> => {
    const plan = { from: current, to: { ...home, layout }, strategy };
    const nodeSwitch = new NodeSwitch(node, plan, { epoch: home.epoch, attempt: ++attempt });
    await nodeSwitch.prepare(maxStepTokens, signal);
    await nodeSwitch.commit(signal);
    current = plan.to;
  };
  for (const layout of probedLayouts.filter((other) => other !== home.layout)) {
    await switchTo(layout);
    await probe(node, nodes);
  }
  await switchTo(home.layout);
}

/** Nodes exchange their limits, because all must probe the same batches. */
interface Limits {
  context: number;
  maxSequences: number;
  /** Agents of older releases do not send it. */
  leastBatch?: number;
}

/** Times growing batches. Their tokens and prompt are random, so they spread over the experts as traffic does. */
async function probe(node: EngineNode, nodes: ProcessGroup): Promise<void> {
  const core = node.core as EngineCore;
  const { region, parallel, maxSequenceTokens } = core;
  const { maxBatchTokens, maxSequences } = node.options.settings;
  const own: Limits = { context: Math.min(maxSequenceTokens, maxBatchTokens + 1), maxSequences, leastBatch };
  const limits = await nodes.allGatherJson(own);
  const least = Math.min(...limits.map((limit) => limit.leastBatch ?? 0));
  const context = Math.min(probeContextTokens, ...limits.map((limit) => limit.context));
  // A timing's batch is the whole unit's in `ep`, and one node's in `tp`.
  const nodesInBatch = parallel.layout === "ep" ? parallel.nodes : 1;
  const largest = Math.min(...limits.map((limit) => limit.maxSequences)) * parallel.devices * nodesInBatch;

  const pages = node.memory.pagesOutside(parallel, [node.memory.weightSpan(region)]).slice(0, pagesFor(context));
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
      const rows = evenPart(batch, groups * nodesInBatch, (nodes.rank % nodesInBatch) * groups + group);
      return { copies: [], chunks: range(lengthOf(rows)).map(decode) };
    });
    const startedAtMs = performance.now();
    await core.execute(batches);
    return performance.now() - startedAtMs;
  };
  const slowest = async (ms: number): Promise<number> => Math.max(...(await nodes.allGatherJson(ms)));

  await core.execute(range(groups).map(prefill));
  for (let batch = 1; ; batch = Math.min(4 * batch, largest)) {
    const times = [await timeStep(batch)];
    const repeats = Math.min(maxRepeats, Math.max(minRepeats, repeatForMs / (await slowest(at(times, 0)))));
    while (times.length <= repeats) times.push(await timeStep(batch));
    const stepMs = await slowest(Math.min(...times));
    node.timings.probed(parallel, batch, context, stepMs);
    if (batch === largest || stepMs > (batch < least ? longestSmallStepMs : longestStepMs)) return;
  }
}
