import { at, minBy } from "../../../support/collections.js";
import type { BufferMap } from "./buffer-map.js";
import type { RequestBlocks } from "./protocol.js";

/** A sample that was in flight when its server paused. */
export interface PausedSample {
  key: string;
  priority: number;
  /** Its tokens that have been through the model. Those that do not take their KV along are prefilled again. */
  computedTokens: number;
  /** Absent if it was waiting for a prefill. */
  kv?: RequestBlocks & { pool: number };
}

export interface SampleAssignment {
  key: string;
  /** The block pool of the new layout that goes on with the sample. */
  pool: number;
  /** Its blocks there. Absent if it had no KV, or its KV does not fit. */
  kv?: RequestBlocks;
}

/** The `blocks` of one pool go to consecutive blocks of another, from `firstBlock` on. */
export interface BlockRun {
  fromPool: number;
  toPool: number;
  blocks: number[];
  firstBlock: number;
}

export interface KvAssignment {
  assignments: SampleAssignment[];
  runs: BlockRun[];
  /** In each pool of the new layout, blocks 1 to this are filled. */
  filledBlocks: number[];
}

/** What one pool of the new layout has been given so far. */
interface PoolIntake {
  pool: number;
  samples: number;
  blocks: number;
  /** For each old pool, the blocks that come from it, with their places in the run. */
  sources: Map<number, number>[];
}

/**
 * Chooses where each sample goes on. Its KV stays on its node if there is room, in the emptiest pool, and blocks that
 * samples share stay shared within a pool. If not everything fits, the least urgent and then the shortest are replayed.
 */
export function assignSamples(samples: PausedSample[], from: BufferMap, to: BufferMap): KvAssignment {
  const intakes = to.pools.map((pool): PoolIntake => {
    return { pool, samples: 0, blocks: 0, sources: from.pools.map(() => new Map()) };
  });
  const sentBlocks = from.pools.map(() => 0);
  const room = Math.min(to.usableBlocks, Math.floor(to.stageBytes / to.blockBytes));
  const mostSent = Math.floor(from.stageBytes / from.blockBytes);

  const place = ({ blocks, pool }: RequestBlocks & { pool: number }): PoolIntake | undefined => {
    const fitting = intakes.flatMap((intake) => {
      const added = blocks.filter((block) => block !== 0 && !at(intake.sources, pool).has(block));
      const fits = intake.blocks + added.length <= room && at(sentBlocks, pool) + added.length <= mostSent;
      return fits ? { intake, added } : [];
    });
    const near = fitting.filter(({ intake }) => to.nodeOf(intake.pool) === from.nodeOf(pool));
    const best = minBy(near.length > 0 ? near : fitting, ({ intake }) => intake.blocks);
    if (!best) return undefined;
    const places = at(best.intake.sources, pool);
    for (const block of best.added) places.set(block, places.size);
    best.intake.blocks += best.added.length;
    sentBlocks[pool] = at(sentBlocks, pool) + best.added.length;
    return best.intake;
  };

  const ordered = samples.toSorted((a, b) => a.priority - b.priority || b.computedTokens - a.computedTokens);
  const placed = ordered.map((sample) => {
    const holder = sample.kv && place(sample.kv);
    const intake = holder ?? minBy(intakes, (one) => one.samples) ?? at(intakes, 0);
    intake.samples += 1;
    return { sample, intake, carried: holder !== undefined };
  });

  const runs = intakes.map(runsInto);
  const assignments = placed.map(({ sample: { key, kv }, intake: { pool, sources }, carried }): SampleAssignment => {
    if (!kv || !carried) return { key, pool };
    const { firstBlock } = at(at(runs, pool), kv.pool);
    const blocks = kv.blocks.map((block) => block && firstBlock + (at(sources, kv.pool).get(block) ?? 0));
    return { key, pool, kv: { blocks, tokens: kv.tokens } };
  });
  return {
    assignments,
    runs: runs.flat().filter(({ blocks }) => blocks.length > 0),
    filledBlocks: intakes.map(({ blocks }) => blocks),
  };
}

function runsInto({ pool: toPool, sources }: PoolIntake): BlockRun[] {
  let nextBlock = 1;
  return sources.map((places, fromPool) => {
    const firstBlock = nextBlock;
    nextBlock += places.size;
    return { fromPool, toPool, blocks: [...places.keys()], firstBlock };
  });
}
