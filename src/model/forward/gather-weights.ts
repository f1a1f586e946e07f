import { blockOf, type Mesh } from "../../parallel/mesh.js";
import { lengthOf, type Span } from "../../parallel/placement.js";
import { at, range, sumOf } from "../../support/collections.js";
import { type Expert, type Matrix, matrixBytes, placeMatrix } from "../../tensor/index.js";
import type { ModelShard } from "./block.js";
import type { FeedForward } from "./feed-forward.js";
import { tileOf } from "./tiles.js";

const matricesOf = ({ gate, up, down }: Expert): Matrix[] => [gate, up, down];

/** Joins the slices of `ways` neighbouring ranks, in their stored width, in the workspace's buffer `name`. */
export async function gatherWeights(
  { config, kernels, workspace }: ModelShard,
  mesh: Mesh,
  ways: number,
  { blocks, widths }: FeedForward,
  name: string,
): Promise<Expert[]> {
  const { hiddenSize } = config;
  const { rank, courier } = mesh.weights(ways);
  const sliceOf = (member: number, block: number): { hidden: Span; inner: Span } =>
    blockOf(mesh.all.size, mesh.x, mesh.all.rank - rank + member, hiddenSize, at(widths, block));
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
      return [tileOf(gate, inward), tileOf(up, inward), tileOf(down, { rows: hidden, cols: rows })];
    });
  const slices = blocks.flatMap(matricesOf);
  const own = courier.pack(slices);
  const transfers = range(ways).flatMap((member) =>
    member === rank ? [] : [courier.receive(member, courier.pack(placesOf(member))), courier.send(member, own)],
  );
  for (const [index, place] of placesOf(rank).entries()) {
    if (place.rows * place.cols > 0) kernels.copy(at(slices, index), place);
  }
  await Promise.all(transfers);
  return joined;
}
