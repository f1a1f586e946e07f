import { at } from "../../support/collections.js";
import { asRows, type Rows } from "../../tensor/index.js";
import { circulate, partialOf, type Ring, type RingLayer, segmentsOf } from "./ring.js";

/** KV stays, and every node's queries come by. An all-to-all takes the results home, to be merged by log-sum-exp. */
export async function passQ(ring: Ring, layer: RingLayer): Promise<Rows> {
  const { group, kernels, workspace } = ring;
  const { queries, keys, values, scale, window, shares } = layer;
  const own = workspace.rows("ring block 1", queries.rows, queries.cols);
  kernels.copy(queries, own);

  const made = shares.map(({ positions }, node) => partialOf(ring, layer, `ring made ${node}`, positions.length));
  await circulate(
    ring,
    own.data,
    (node) => at(shares, node).positions.length * queries.cols,
    (node, block) => {
      const { positions, queryCounts } = at(shares, node);
      const segments = segmentsOf(queryCounts, layer.keyPositions(group.rank), layer.pages);
      const visitors = asRows(block, positions.length, queries.cols);
      const { out, logSumExp } = at(made, node);
      return { queries: visitors, positions, keys, values, segments, scale, window, out, logSumExp };
    },
  );

  const returned = shares.map((_, node) => partialOf(ring, layer, `ring returned ${node}`, queries.rows));
  await group.allToAll(
    made.map(({ data }) => data),
    returned.map(({ data }) => data),
  );
  const total = at(returned, 0);
  for (const part of returned.slice(1)) kernels.mergeAttention(part, total);
  return total.out;
}
