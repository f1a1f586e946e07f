import { type DeviceMesh, ffnShardOf } from "../../distributed/device-mesh.js";
import { type Box, evenPart, lengthOf, relativeTo, type Span } from "../../distributed/reshard/placement.js";
import { sliceBox } from "../../distributed/tiles.js";
import { type Expert, type Matrix, matrixBytes, placeMatrix, type Rows, sliceRows } from "../../kernels/index.js";
import { at, range, sumOf } from "../../support/collections.js";
import { allGatherTiles, type GroupTiles, reduceScatterTiles } from "./communication.js";
import type { FeedForward, PostAttention } from "./feed-forward.js";
import type { ModelShard } from "./model-shard.js";

/**
 * The weight-gathered layout of Pope et al., section 3.2.3. Each `ways` neighbouring ranks all-gather their weights and
 * divide the tokens. Attention's all-reduce becomes a reduce-scatter before the feed-forward block and an all-gather
 * after it, so the block starts and ends with 1/P of the tokens on each rank. With `overlap`, the next layer's weights
 * arrive while this one's are in use. With `ways` of 1 it is the 1D layout.
 */
export function weightGathered(
  shard: ModelShard,
  mesh: DeviceMesh,
  layers: FeedForward[],
  { ways, overlap }: { ways: number; overlap: boolean },
): PostAttention {
  const { config, kernels, workspace } = shard;
  const { rank, size } = mesh.all;
  const peers = mesh.across(ways);
  const gather = (layer: number): Promise<Expert[]> => {
    const feedForward = at(layers, layer);
    if (ways === 1) return Promise.resolve(feedForward.blocks);
    const blocks = gatherWeights(shard, mesh, ways, feedForward, `gathered ${layer % 2}`);
    // A failure is reported when the layer awaits it.
    blocks.catch(() => {});
    return blocks;
  };
  let next = overlap ? gather(0) : undefined;

  return async (attention, feedForward, hidden) => {
    const cols = [0, hidden.cols] as const;
    const tiles = range(size).map((member): Box => {
      const part = (member % ways) * peers.size + Math.floor(member / ways);
      return { rows: evenPart(hidden.rows, size, part), cols };
    });
    const band: Box = { rows: evenPart(hidden.rows, ways, rank % ways), cols };
    const everyone: GroupTiles = { group: mesh.all, tiles };
    const inBand: GroupTiles = {
      group: peers,
      tiles: tiles.filter((_, member) => member % ways === rank % ways).map((tile) => relativeTo(band, tile)),
    };
    const own = sliceBox(hidden, at(tiles, rank));
    await reduceScatterTiles(shard, everyone, attention, overlap, own);

    const normed = workspace.rows("normed", lengthOf(band.rows), hidden.cols);
    kernels.rmsNorm(own, feedForward.norm, config.normEpsilon, sliceBox(normed, at(inBand.tiles, peers.rank)));
    await allGatherTiles(shard, inBand, normed);
    const layer = layers.indexOf(feedForward);
    const blocks = await (next ?? gather(layer));
    next = overlap && layer + 1 < layers.length ? gather(layer + 1) : undefined;
    const product = ({ rows }: Box, out: Rows): void =>
      feedForward.apply(sliceRows(normed, ...rows), out, blocks, ways);
    await reduceScatterTiles(shard, inBand, product, overlap, own);

    await allGatherTiles(shard, everyone, hidden);
  };
}

const matricesOf = ({ gate, up, down }: Expert): Matrix[] => [gate, up, down];

/** All-gathers the shards of `ways` neighbouring ranks, in their stored type, into the workspace's buffer `name`. */
async function gatherWeights(
  { config, kernels, workspace }: ModelShard,
  mesh: DeviceMesh,
  ways: number,
  { blocks, widths }: FeedForward,
  name: string,
): Promise<Expert[]> {
  const { hiddenSize } = config;
  const { rank, transfer } = mesh.weights(ways);
  const sliceOf = (member: number, block: number): { hidden: Span; inner: Span } =>
    ffnShardOf(mesh.all.size, mesh.hiddenWays, mesh.all.rank - rank + member, hiddenSize, at(widths, block));
  const spans = blocks.map((_, block): Span => [sliceOf(0, block).inner[0], sliceOf(ways - 1, block).inner[1]]);

  const shapes = blocks.flatMap(({ gate, up, down }, block) => {
    const inner = lengthOf(at(spans, block));
    const inward = { rows: inner, cols: hiddenSize };
    return [
      { dtype: gate.dtype, ...inward },
      { dtype: up.dtype, ...inward },
      { dtype: down.dtype, rows: hiddenSize, cols: inner },
    ];
  });
  const { buffer, byteOffset } = workspace.rows(
    name,
    1,
    sumOf(shapes, matrixBytes) / Float32Array.BYTES_PER_ELEMENT,
  ).data;
  let offset = byteOffset;
  const matrices = shapes.map((shape) => {
    offset += matrixBytes(shape);
    return placeMatrix(shape, buffer, offset - matrixBytes(shape));
  });
  const joined = blocks.map(
    (_, block): Expert => ({
      gate: at(matrices, 3 * block),
      up: at(matrices, 3 * block + 1),
      down: at(matrices, 3 * block + 2),
    }),
  );

  const placesOf = (member: number): Matrix[] =>
    joined.flatMap(({ gate, up, down }, block) => {
      const { hidden, inner } = sliceOf(member, block);
      const [first] = at(spans, block);
      const rows: Span = [inner[0] - first, inner[1] - first];
      const inward = { rows, cols: hidden };
      return [sliceBox(gate, inward), sliceBox(up, inward), sliceBox(down, { rows: hidden, cols: rows })];
    });
  const slices = blocks.flatMap(matricesOf);
  const own = transfer.pack(slices);
  const transfers = range(ways).flatMap((member) =>
    member === rank ? [] : [transfer.receive(member, transfer.pack(placesOf(member))), transfer.send(member, own)],
  );
  for (const [index, place] of placesOf(rank).entries()) {
    if (place.rows * place.cols > 0) kernels.copy(at(slices, index), place);
  }
  await Promise.all(transfers);
  return joined;
}
