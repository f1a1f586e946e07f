import { describe, expect, it } from "vitest";
import type { PointToPoint } from "../../../src/distributed/collective/process-group.js";
import { sliceTile } from "../../../src/distributed/tiles.js";
import { asRows, loadKernels, newMatrix, type Rows } from "../../../src/kernels/index.js";
import { withBackward } from "../../../src/kernels/load.js";
import { BufferPool } from "../../../src/rl/train/buffer-pool.js";
import {
  denseRows,
  firstStep,
  type MatmulDimension,
  PartitionedMatmul,
  PartitionIndexer,
  type TimeStep,
} from "../../../src/rl/train/layers/partitioned-matmul.js";
import { range, sumOf } from "../../../src/support/collections.js";
import { groupsOf } from "../../distributed/collective/support.js";
import { openRanks } from "./support.js";

const kernels = withBackward(loadKernels());
const sizes = { tokens: 8, inputs: 12, outputs: 20 };

/** Small whole numbers, so that sums are exact in any order, and no two blocks are alike. */
function filled(rows: number, cols: number, seed: number) {
  return asRows(
    Float32Array.from(range(rows * cols), (i) => (Math.imul(i + seed, i + 40503) >>> 3) % 97),
    rows,
    cols,
  );
}

async function runRing(side: number) {
  const indexer = new PartitionIndexer([{ by: "ring", ways: side }]);
  const [input, weight, dOutput] = [filled(8, 12, 1), filled(20, 12, 2), filled(8, 20, 3)];
  const [output, dInput, dWeight] = [newMatrix("f32", 8, 20), newMatrix("f32", 8, 12), newMatrix("f32", 20, 12)];
  kernels.matmul(input, weight, output);
  kernels.addProduct(dOutput, false, weight, dInput);
  kernels.addProduct(dOutput, true, input, dWeight);

  const groups = groupsOf(await openRanks(side * side));
  return Promise.all(
    groups.map(async (group) => {
      const [weights, gradients, scope] = range(3).map(() => new BufferPool());
      const block = (
        whole: Rows,
        down: MatmulDimension,
        across: MatmulDimension,
        pool = new BufferPool(),
        timeStep: TimeStep = firstStep,
      ) => {
        const [rows, cols] = [down, across].map((one) =>
          indexer.span(one, sizes[one], indexer.of(group.rank, timeStep)),
        );
        const copy = pool.allocate(whole.rows / side, whole.cols / side);
        kernels.copy(sliceTile(whole, { rows: [0, whole.rows], cols: [0, whole.cols] }, { rows, cols }), copy);
        return copy;
      };
      const received: { from: number; length: number; overlapped: boolean; content: string }[] = [];
      const pending = new Set<(typeof received)[number]>();
      // Only send and receive are on offer, so no collective can run.
      const tpGroup: PointToPoint = {
        rank: group.rank,
        size: group.size,
        send: group.send.bind(group),
        async receive(from, into) {
          const message = { from, length: (into as Float32Array).length, overlapped: false, content: "" };
          received.push(message);
          pending.add(message);
          const bytes = await group.receive(from, into);
          pending.delete(message);
          message.content = String(into);
          return bytes;
        },
      };
      const watched =
        <Args extends unknown[]>(kernel: (...args: Args) => void) =>
        (...args: Args) => {
          for (const message of pending) message.overlapped = true;
          kernel(...args);
        };
      const watching = { ...kernels, matmul: watched(kernels.matmul), addProduct: watched(kernels.addProduct) };
      const parameter = { slices: [], replicatedOn: [group.rank], values: block(weight, "outputs", "inputs", weights) };
      const parts = [{ name: "w", role: "query" as const, rows: 20, columns: 12 }];
      const matmul = new PartitionedMatmul(
        { tpGroup, kernels: watching, weights, gradients },
        indexer,
        parameter,
        parts,
        1,
      );

      const forward = await matmul.forward(block(input, "tokens", "inputs", scope), denseRows(8), scope);
      expect(forward.output).toEqual(block(output, "tokens", "outputs"));
      const backward = await matmul.backward(
        forward.savedInput,
        block(dOutput, "tokens", "outputs", scope),
        denseRows(8),
        scope,
      );
      expect(backward.dInput).toEqual(block(dInput, "tokens", "inputs", undefined, { phase: "backward", step: 0 }));
      // The weights are back where the next forward pass needs them, and their gradient lies beside them.
      expect(parameter.values).toEqual(block(weight, "outputs", "inputs"));
      expect(backward.dWeight).toEqual(block(dWeight, "outputs", "inputs"));
      return { received, wireBytes: sumOf(group.traffic(), ({ bytes }) => bytes), weightBytes: weights.peakBytes };
    }),
  );
}

describe.each([2, 4])("PrimePar's partition on a ring of side %i", (side) => {
  const [I, W, O] = [8 * 12, 20 * 12, 8 * 20].map((elements) => elements / side ** 2);
  const times = <T>(count: number, items: T[]) => range(count).flatMap(() => items);
  // Table 1 of the paper: the block, and its sender's row and column relative to the receiver's.
  // biome-ignore format: one row for each row of the table
  const table = [
    ...times(side - 1, [[I, 0, 1], [W, 1, 0]]),
    ...times(side - 1, [[O, 0, 1], [W, -1, 1]]), [W, 0, 1],
    ...times(side - 2, [[I, 1, -1], [O, 1, 0]]), [I, 1, 0], [O, 1, 1], [W, 0, 1],
  ];
  const spread = (bits: number) => (bits & 1) | ((bits & 2) << 1);
  const rankAt = (r: number, c: number) => (spread((r + side) % side) << 1) | spread((c + side) % side);

  it("puts the transfers of Table 1 on the wire and nothing else: no all-reduce, no reshuffle between phases", async () => {
    const ranks = await runRing(side);
    for (const r of range(side)) {
      for (const c of range(side)) {
        const { received, wireBytes } = ranks[rankAt(r, c)];
        expect(received.map(({ length, from }) => [length, from])).toEqual(
          table.map(([length, dr, dc]) => [length, rankAt(r + dr, c + dc)]),
        );
        expect(wireBytes).toBe(4 * sumOf(table, ([length]) => length));
      }
    }
  });

  it("never gives two ranks the same block, and receives into a second buffer while it multiplies", async () => {
    const ranks = await runRing(side);
    for (const turn of range(table.length)) {
      expect(new Set(ranks.map(({ received }) => received[turn].content)).size).toBe(side * side);
    }
    for (const { received, weightBytes } of ranks) {
      expect(received.every(({ overlapped }) => overlapped)).toBe(true);
      expect(weightBytes).toBe(2 * 4 * W);
    }
  });
});
