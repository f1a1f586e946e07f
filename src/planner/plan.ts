import { type Slicing, slicings } from "../protocol/engine-settings.js";
import { minBy, range } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { deploy, type ModelDeployment, type PlannedLayout, type ServingPlatform } from "./cost/deployment.js";
import { splitProblem } from "./cost/divisibility.js";
import { sequenceCapacity } from "./cost/memory.js";
import { type ClientLoad, maxSequencesPerRank, type TierGoal } from "./cost/serving.js";
import { stepMs } from "./cost/step.js";
import { switchMs } from "./cost/switching.js";
import { decodeWork } from "./cost/work.js";
import { type DeploymentEstimate, estimateDeployment, fitProblem } from "./estimate.js";

export interface UnitSize {
  nodes: number;
  devicesPerNode: number;
}

export interface PlanRequest extends Omit<ClientLoad, "concurrency"> {
  platform: Omit<ServingPlatform, "devicesPerNode">;
  sizes: UnitSize[];
  layouts: readonly PlannedLayout[];
  tiers: TierGoal[];
}

type Figures = "ttftMs" | "tpotMs" | "outputTokensPerSecond" | "gpuHoursPerMillionTokens" | "mfu";

/** One layout and size at one concurrency, with its modelled latency and cost. */
export interface OperatingPoint extends UnitSize, Pick<DeploymentEstimate, Figures> {
  layout: PlannedLayout;
  slicing: Slicing;
  attentionBy: ServingPlatform["attentionBy"];
  concurrency: number;
}

/** Where `ep` overtakes `tp` on a unit of one size, and what a switch between them costs. */
export interface Crossover extends UnitSize {
  /** The unit's least batch at which `ep` is the better layout; absent when there is none. */
  batch?: number | undefined;
  /** `memory` when `tp` stays faster until its KV cache is full. */
  because?: "speed" | "memory";
  switchMs: { epToTp: number; tpToEp: number };
}

export interface LayoutRanking {
  /** Points that no other beats on both time per token and cost, fastest first. */
  frontier: OperatingPoint[];
  /** Each layout's own frontier. */
  layouts: Partial<Record<PlannedLayout, OperatingPoint[]>>;
  /** For each tier, every layout's cheapest point that meets its goal, cheapest first. */
  tiers: (TierGoal & { ranking: OperatingPoint[] })[];
  crossovers: Crossover[];
}

/** The sizes to try: parts of one node and then whole nodes, doubling up to `maxDevices`. */
export function sizesUpTo(maxDevices: number, devicesPerNode: number): UnitSize[] {
  const doubling = (limit: number): number[] =>
    limit < 1 ? [] : [...new Set([...range(Math.floor(Math.log2(limit)) + 1).map((power) => 2 ** power), limit])];
  return [
    ...doubling(Math.min(devicesPerNode, maxDevices)).map((devices) => ({ nodes: 1, devicesPerNode: devices })),
    ...doubling(Math.floor(maxDevices / devicesPerNode))
      .slice(1)
      .map((nodes) => ({ nodes, devicesPerNode })),
  ];
}

/** Estimates every layout that fits at every size and concurrency, and ranks the results for each tier. */
export function rankLayouts(request: PlanRequest): LayoutRanking {
  const tokens = request.inputTokens + request.outputTokens;
  const problem = (one: ModelDeployment): string | undefined => fitProblem(one, tokens);
  const candidates = request.sizes.flatMap((size) => deploymentsAt(request, size));
  const fitting = candidates.filter((deployment) => !problem(deployment));
  if (fitting.length === 0) {
    const largest = candidates.at(-1);
    // More devices would not help a model that can be cut in no way.
    const uncut = largest && candidates.every(splitProblem) ? splitProblem(largest) : undefined;
    if (uncut) throw new InputError(`no layout fits: ${uncut}`);
    throw new InputError(`no layout fits on so few devices${largest ? `: ${problem(largest)}` : ""}`);
  }
  const points = fitting.flatMap((deployment) => sweep(deployment, request));
  const ofLayout = (layout: PlannedLayout): OperatingPoint[] => points.filter((point) => point.layout === layout);
  const present = request.layouts.filter((layout) => ofLayout(layout).length > 0);
  return {
    frontier: frontierOf(points),
    layouts: Object.fromEntries(present.map((layout) => [layout, frontierOf(ofLayout(layout))])),
    tiers: request.tiers.map((tier) => ({
      ...tier,
      ranking: present
        .flatMap((layout) => minBy(ofLayout(layout).filter(meets(tier)), costOf) ?? [])
        .sort((a, b) => costOf(a) - costOf(b)),
    })),
    crossovers: request.sizes.flatMap(({ nodes, devicesPerNode }) => {
      const platform = { ...request.platform, devicesPerNode };
      const [ep, tp] = [deploy(platform, "ep", nodes), deploy(platform, "tp", nodes)];
      return ep.ranks === 1 || problem(ep) || problem(tp) ? [] : [crossover(ep, tp, tokens - request.outputTokens / 2)];
    }),
  };
}

/** The cost is rounded so that, of equal points, the first and so the smallest is kept. */
function costOf(point: OperatingPoint): number {
  return Number(point.gpuHoursPerMillionTokens.toPrecision(9));
}

function meets({ timeToFirstTokenMs, timePerTokenMs }: TierGoal): (point: OperatingPoint) => boolean {
  return ({ ttftMs, tpotMs }) => ttftMs <= (timeToFirstTokenMs ?? ttftMs) && tpotMs <= (timePerTokenMs ?? tpotMs);
}

function deploymentsAt({ platform, layouts }: PlanRequest, { nodes, devicesPerNode }: UnitSize): ModelDeployment[] {
  const allowed = (layout: PlannedLayout): boolean =>
    platform.switchStrategy !== "reshard" || layout === "ep" || layout === "tp" || layouts.length === 1;
  // On a unit that is too small for it, a layout is only `tp` under another name.
  const distinct = (layout: PlannedLayout): boolean =>
    layout === "tp" || (layout === "cp" ? nodes : nodes * devicesPerNode) > 1 || layouts.length === 1;
  // The other slicings need a mesh of at least 16 chips on one fast interconnect, and a stack that implements them.
  const cuts = slicings.flatMap((slicing) =>
    (["heads", "batch"] as const).map((attentionBy) => ({ slicing, attentionBy })),
  );
  const onMesh = platform.accelerator.family === "tpu" && devicesPerNode >= 16;
  return layouts
    .filter((layout) => allowed(layout) && distinct(layout))
    .flatMap((layout) =>
      (onMesh && layout === "tp" ? cuts : [{}]).map((cut) =>
        deploy({ ...platform, devicesPerNode, ...cut }, layout, nodes),
      ),
    );
}

/** Estimates a deployment at concurrencies in steps of √2, up to what its KV cache holds. */
function sweep(deployment: ModelDeployment, { inputTokens, outputTokens }: PlanRequest): OperatingPoint[] {
  const { layout, nodes, devicesPerNode, slicing, attentionBy, replicas, ranks } = deployment;
  const most = Math.min(
    sequenceCapacity(deployment, inputTokens + outputTokens) / replicas,
    ranks * maxSequencesPerRank,
  );
  const batches = new Set(range(Math.floor(2 * Math.log2(most)) + 1).map((step) => Math.round(2 ** (step / 2))));
  return [...batches.add(Math.floor(most))].map((batch) => {
    const concurrency = batch * replicas;
    const load = { concurrency, inputTokens, outputTokens };
    const { ttftMs, tpotMs, outputTokensPerSecond, gpuHoursPerMillionTokens, mfu } = estimateDeployment(
      deployment,
      load,
    );
    const figures = { ttftMs, tpotMs, outputTokensPerSecond, gpuHoursPerMillionTokens, mfu };
    return { layout, nodes, devicesPerNode, slicing, attentionBy, concurrency, ...figures };
  });
}

function frontierOf(points: OperatingPoint[]): OperatingPoint[] {
  const frontier: OperatingPoint[] = [];
  for (const point of points.toSorted((a, b) => a.tpotMs - b.tpotMs)) {
    const last = frontier.at(-1);
    if (!last || costOf(point) < costOf(last)) frontier.push(point);
  }
  return frontier;
}

function crossover(ep: ModelDeployment, tp: ModelDeployment, contextTokens: number): Crossover {
  const { nodes, devicesPerNode } = ep;
  const base = { nodes, devicesPerNode, switchMs: { epToTp: switchMs(ep, tp), tpToEp: switchMs(tp, ep) } };
  const most = Math.min(sequenceCapacity(ep, contextTokens), ep.ranks * maxSequencesPerRank);
  const tpRoom = sequenceCapacity(tp, contextTokens);
  for (let batch = 1; batch <= most; batch = Math.ceil(batch * 1.02)) {
    const tpMs = stepMs(tp, decodeWork(Math.max(1, batch / nodes), contextTokens), Math.min(batch, nodes));
    const epMs = stepMs(ep, decodeWork(batch, contextTokens));
    if (batch <= tpRoom && epMs < tpMs) return { ...base, batch, because: "speed" };
    const fullMs = stepMs(tp, decodeWork(tpRoom / nodes, contextTokens), nodes);
    if (batch > tpRoom && epMs / batch < fullMs / tpRoom) return { ...base, batch, because: "memory" };
  }
  return base;
}
