import { type Box, lengthOf, type Placement, type Shard } from "../../../distributed/reshard/placement.js";
import { planTransfers } from "../../../distributed/reshard/plan-transfers.js";
import type { SwitchStats } from "../../../protocol/reports.js";
import { at, groupBy, numel } from "../../../support/collections.js";
import type { BlockRun, KvAssignment } from "./assign.js";
import type { BufferMap } from "./buffer-map.js";
import type { BufferCopy, BufferView, ExpertTensor, MovePlan, RankView } from "./protocol.js";

export type MovedBytes = Pick<SwitchStats, "weightBytesBetweenNodes" | "weightBytesWithinNode" | "kvBytes">;

/** The place of one stack of experts, or of one layer's KV, in the shared buffers of one layout. */
interface Region {
  offset: number;
  bytes: number;
}

interface Step {
  copies: BufferCopy[];
  source: Region;
  target: Region;
}

/**
 * The copies that turn the shared buffers from one layout into the other. Both layouts keep their regions in the same
 * order, and each region begins no earlier in `tp` than in `ep`. So, like `memmove`, a move to `ep` goes from the first
 * region to the last, and a move to `tp` from the last to the first. With `poison`, what has been read turns into NaNs.
 */
export function planMove(
  from: BufferMap,
  to: BufferMap,
  kv: Omit<KvAssignment, "assignments">,
  poison: boolean,
): MovePlan {
  const steps = [...expertSteps(from, to), ...kvSteps(from, to, kv.runs)];
  if (to.layout === "tp") steps.reverse();
  checkInPlace(steps);
  const copies = [...new Set(steps.map((step) => step.copies))];
  return {
    copies,
    stages: steps.map((step) => ({
      copies: copies.indexOf(step.copies),
      source: step.source.offset,
      target: step.target.offset,
      poisonBytes: poison ? step.source.bytes : 0,
    })),
    zeros: emptyBlocks(to, kv.filledBlocks),
  };
}

/** What the ranks of one node receive. Experts that stay on their device do not count. */
export function bytesReceived({ copies, stages }: MovePlan, node: number, devices: number): MovedBytes {
  const nodeOf = ({ rank }: RankView): number => Math.floor(rank / devices);
  const total = { weightBytesBetweenNodes: 0, weightBytesWithinNode: 0, kvBytes: 0 };
  for (const { source, targets } of stages.flatMap((stage) => at(copies, stage.copies))) {
    for (const target of targets.filter((one) => nodeOf(one) === node)) {
      const bytes = numel(target.view.shape);
      if (source.view.blocks) total.kvBytes += bytes;
      else if (nodeOf(source) !== node) total.weightBytesBetweenNodes += bytes;
      else if (source.rank !== target.rank) total.weightBytesWithinNode += bytes;
    }
  }
  return total;
}

function expertSteps(from: BufferMap, to: BufferMap): Step[] {
  const byShape = new Map<string, BufferCopy[]>();
  return from.tensors.map((source, index) => {
    const target = at(to.tensors, index);
    const shape = [source.groups, source.inner, source.unit].join();
    const copies = byShape.get(shape) ?? copiesBetween(expertSide(from, source), expertSide(to, target), to.devices);
    byShape.set(shape, copies);
    return {
      copies,
      source: { offset: source.offset, bytes: from.tensorBytes(source) },
      target: { offset: target.offset, bytes: to.tensorBytes(target) },
    };
  });
}

function kvSteps(from: BufferMap, to: BufferMap, runs: BlockRun[]): Step[] {
  // Each rank counts as a node here, so that none has to pass on a head that several of them repeat.
  const copies = runs.flatMap(({ fromPool, toPool, blocks, firstBlock }) =>
    copiesBetween(
      kvSide(from, fromPool, { offset: 0, count: from.kv.shape[0], blocks }),
      kvSide(to, toPool, { offset: firstBlock * to.kv.strides[0], count: blocks.length }),
      1,
    ),
  );
  return from.kv.offsets.map((offset, layer) => ({
    copies,
    source: { offset, bytes: from.kvLayerBytes },
    target: { offset: at(to.kv.offsets, layer), bytes: to.kvLayerBytes },
  }));
}

/** One tensor in one layout: which rank holds which box of it, and where in memory a part of that box lies. */
interface Side {
  shards: Shard[];
  viewOf(rank: number, box: Box): BufferView;
}

/** The rows of this tensor are experts, and its columns their inner width. */
function expertSide(buffers: BufferMap, tensor: ExpertTensor): Side {
  const { groups, inner, unit } = tensor;
  const boxOf = (rank: number): Box => ({ rows: buffers.expertsOf(rank), cols: buffers.innerOf(rank, tensor) });
  return {
    shards: buffers.ranks.map((rank) => ({ rank, box: boxOf(rank) })),
    viewOf(rank, { rows, cols }) {
      const held = boxOf(rank);
      return {
        offset: ((rows[0] - held.rows[0]) * groups * inner + cols[0] - held.cols[0]) * unit,
        shape: [lengthOf(rows), groups, lengthOf(cols) * unit],
        strides: [groups * inner * unit, inner * unit, 1],
      };
    },
  };
}

/** The rows of this tensor are KV heads, and its one column is a run of blocks. */
function kvSide(buffers: BufferMap, pool: number, run: { offset: number; count: number; blocks?: number[] }): Side {
  const { shape, strides } = buffers.kv;
  return {
    shards: buffers.ranksOf(pool).map((rank) => ({ rank, box: { rows: buffers.headsOf(rank), cols: [0, 1] } })),
    viewOf: (rank, { rows }) => ({
      offset: run.offset + (rows[0] - buffers.headsOf(rank)[0]) * strides[1],
      shape: [run.count, lengthOf(rows), shape[2], shape[3]],
      strides,
      blocks: run.blocks,
    }),
  };
}

/** A box that several ranks want is read once. */
function copiesBetween(source: Side, target: Side, devices: number): BufferCopy[] {
  const placementOf = ({ shards }: Side): Placement => new Map([["the tensor", shards]]);
  const transfers = planTransfers(placementOf(source), placementOf(target), { devices });
  return [...groupBy(transfers, ({ from, box }) => JSON.stringify([from, box])).values()].map((group) => {
    const { from, box } = at(group, 0);
    return {
      source: { rank: from, view: source.viewOf(from, box) },
      targets: group.map(({ to }) => ({ rank: to, view: target.viewOf(to, box) })),
    };
  });
}

/** Attention kernels read past a sequence's end and mask the result, which does not hide a NaN. */
function emptyBlocks(buffers: BufferMap, filledBlocks: number[]): RankView[] {
  const { offsets, shape, strides } = buffers.kv;
  const blocks = (layerOffset: number, first: number, count: number): BufferView => ({
    offset: layerOffset + first * strides[0],
    shape: [count, ...shape.slice(1)],
    strides,
  });
  return filledBlocks.flatMap((filled, pool) => {
    const views = offsets.flatMap((offset) => [
      blocks(offset, 0, 1),
      blocks(offset, filled + 1, shape[0] - 1 - filled),
    ]);
    const nonEmpty = views.filter((view) => view.shape[0] !== 0);
    return buffers.ranksOf(pool).flatMap((rank) => nonEmpty.map((view) => ({ rank, view })));
  });
}

function checkInPlace(steps: Step[]): void {
  const overlap = (a: Region, b: Region): boolean => a.offset < b.offset + b.bytes && b.offset < a.offset + a.bytes;
  if (steps.some(({ target }, index) => steps.slice(index + 1).some(({ source }) => overlap(source, target)))) {
    throw new Error("the KV cache is not laid out layer by layer, so it cannot move in place");
  }
}
