import type { Mesh } from "../../parallel/mesh.js";
import { type Box, evenPart, lengthOf, relativeTo } from "../../parallel/placement.js";
import { at, range } from "../../support/collections.js";
import { type Expert, type Rows, sliceRows } from "../../tensor/index.js";
import type { ModelShard } from "./block.js";
import type { FeedForward, LayerEnd } from "./feed-forward.js";
import { gatherWeights } from "./gather-weights.js";
import { shareTiles, sumTiles, type Tiling, tileOf } from "./tiles.js";

/**
 * Section 3.2.3 of Pope et al. Each `ways` neighbouring ranks pool their weights and divide the tokens. Attention's
 * all-reduce is split around the block, which so starts and ends with 1/P of the tokens on each rank. With
 * `overlap`, the next layer's weights arrive while this one's are in use. One way is the 1D layout.
 */
export function weightGathered(
  shard: ModelShard,
  mesh: Mesh,
  layers: FeedForward[],
  { ways, overlap }: { ways: number; overlap: boolean },
): LayerEnd {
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
    const everyone: Tiling = { group: mesh.all, tiles };
    const inBand: Tiling = {
      group: peers,
      tiles: tiles.filter((_, member) => member % ways === rank % ways).map((tile) => relativeTo(band, tile)),
    };
    const own = tileOf(hidden, at(tiles, rank));
    await sumTiles(shard, everyone, attention, overlap, own);

    const normed = workspace.rows("normed", lengthOf(band.rows), hidden.cols);
    kernels.rmsNorm(own, feedForward.norm, config.normEpsilon, tileOf(normed, at(inBand.tiles, peers.rank)));
    await shareTiles(shard, inBand, normed);
    const layer = layers.indexOf(feedForward);
    const blocks = await (next ?? gather(layer));
    next = overlap && layer + 1 < layers.length ? gather(layer + 1) : undefined;
    const product = ({ rows }: Box, out: Rows): void => feedForward.apply(sliceRows(normed, ...rows), out, blocks);
    await sumTiles(shard, inBand, product, overlap, own);

    await shareTiles(shard, everyone, hidden);
  };
}
