import {
  type NodeQueries,
  passKv,
  passQ,
  type RingContext,
  type RingLayer,
  type RingVariant,
} from "../../distributed/ring/attention.js";
import { lastNodeOf, positionsOf, shardingsBetween } from "../../distributed/ring/token-sharding.js";
import { type Rows, sliceRows } from "../../kernels/index.js";
import type { ForwardBatch, Qkv } from "../../model/layers/model-shard.js";
import { selectRows } from "../../model/layers/ops.js";
import { at, range } from "../../support/collections.js";
import { type KvCache, slotOf, writeKv } from "../memory/kv-cache.js";
import { type Batch, type Chunk, decodingChunks } from "../scheduler/batch.js";

const variants = { passKv, passQ };

/** Chunks that go round the ring together. */
interface Fused extends Pick<RingLayer, "pages" | "shares" | "keyPositions"> {
  variant: RingVariant;
}

/**
 * The inputs for this node's tokens of a step in `cp`. Every node gets the whole batch, so it knows what the others
 * hold.
 */
export function ringInputs(ring: RingContext, kv: KvCache, { chunks, ring: variant = "passQ" }: Batch): ForwardBatch {
  const { group, kernels, workspace } = ring;
  const decoding = variant === "passQ" ? chunks.length : decodingChunks(chunks);
  const passingQ = fuse(chunks.slice(0, decoding), "passQ", group.size);
  const rest = fuse(chunks.slice(decoding), variant, group.size);
  const parts = [passingQ, rest];
  const [ids, positions, slots, outputs]: [number[], number[], number[], number[]] = [[], [], [], []];
  const held = parts.flatMap(({ keyPositions }) => keyPositions(group.rank));
  for (const [sequence, chunk] of chunks.entries()) {
    const { start, tokenIds, pages } = chunk;
    const own = at(held, sequence);
    for (let index = own.findLastIndex((position) => position < start) + 1; index < own.length; index++) {
      ids.push(at(tokenIds, at(own, index) - start));
      positions.push(at(own, index));
      slots.push(slotOf(pages, index));
    }
    if (isSampledOn(group, chunk)) outputs.push(ids.length - 1);
  }
  const slotTable = new Int32Array(slots);

  const attendIn = async (fused: Fused[], layer: number, qkv: Qkv): Promise<Rows> => {
    const { queries, scale } = qkv;
    const { keys, values, shape } = kv.layer(layer);
    const out = workspace.rows("mixed", queries.rows, (queries.cols / keys.width) * values.width);
    if (out.cols === 0) return out;
    if (ids.length > 0) writeKv(kernels, kv.layer(layer), qkv, slotTable);
    const { valuesInKeys, window } = shape;
    let row = 0;
    for (const part of fused.filter(({ pages }) => pages.length > 0)) {
      const end = row + at(part.shares, group.rank).positions.length;
      const call = { ...part, queries: sliceRows(queries, row, end), keys, values, valuesInKeys, scale, window };
      kernels.copy(await variants[part.variant](ring, call), sliceRows(out, row, end));
      row = end;
    }
    return out;
  };
  const outputRows = new Int32Array(outputs);

  /** In the last layer only the output rows matter, but the other nodes still expect every query that pass-Q sends. */
  const attendOutputs = async (layer: number, qkv: Qkv): Promise<Rows> => {
    const travelling = at(passingQ.shares, group.rank).positions.length;
    const asked = [...range(travelling), ...outputs.filter((row) => row >= travelling)];
    const shares = rest.shares.with(group.rank, outputQueries(chunks.slice(decoding), group));
    const queries = selectRows(ring, "outputQueries", qkv.queries, new Int32Array(asked));
    const mixed = await attendIn([passingQ, { ...rest, shares }], layer, { ...qkv, queries });
    const rows = outputRows.map((row) => asked.indexOf(row));
    return selectRows(ring, "mixedOutputs", mixed, rows);
  };
  return {
    ids: new Int32Array(ids),
    positions: new Int32Array(positions),
    outputs: outputRows,
    attend: (layer, qkv) => attendIn(parts, layer, qkv),
    attendOutputs,
  };
}

function isSampledOn({ rank, size }: RingContext["group"], { draw, deals = [] }: Chunk): boolean {
  return draw !== undefined && lastNodeOf(deals, size) === rank;
}

function outputQueries(chunks: Chunk[], group: RingContext["group"]): NodeQueries {
  const sampled = chunks.filter((chunk) => isSampledOn(group, chunk));
  return {
    positions: Int32Array.from(sampled, ({ start, tokenIds }) => start + tokenIds.length - 1),
    queryCounts: chunks.map((chunk) => Number(sampled.includes(chunk))),
  };
}

function fuse(chunks: Chunk[], variant: RingVariant, nodes: number): Fused {
  const fresh = chunks.map(({ deals = [], start, tokenIds }) =>
    shardingsBetween(deals, start, start + tokenIds.length),
  );
  const known: Int32Array[][] = [];
  return {
    variant,
    pages: chunks.map(({ pages }) => new Int32Array(pages)),
    shares: range(nodes).map((node) => {
      const lists = fresh.map((deals) => positionsOf(deals, nodes, node));
      return { positions: new Int32Array(lists.flat()), queryCounts: lists.map(({ length }) => length) };
    }),
    keyPositions(node: number): Int32Array[] {
      known[node] ??= chunks.map(({ deals = [] }) => new Int32Array(positionsOf(deals, nodes, node)));
      return known[node];
    },
  };
}
