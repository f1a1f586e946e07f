import { describe, expect, it } from "vitest";
import type { PointToPoint } from "../../../src/distributed/collective/process-group.js";
import type { Transfer } from "../../../src/distributed/reshard/plan-transfers.js";
import { rankTransfersOf, shiftRankTransfers } from "../../../src/distributed/reshard/reshard.js";
import { TensorTransfer } from "../../../src/distributed/reshard/tensor-transfer.js";
import { type DType, loadKernels, type Matrix, placeMatrix, sliceMatrix } from "../../../src/kernels/index.js";

const arena = new ArrayBuffer(2 ** 16);
const matrixAt = (offset: number, dtype: DType = "bf16") => placeMatrix({ dtype, rows: 4, cols: 8 }, arena, offset);
const placeOf = ({ data, rows, cols, stride, scales }: Matrix) =>
  [data.byteOffset, rows, cols, stride, scales?.byteOffset].join(" ").trim();
const pack = (views: Matrix[], messageBytes?: number) =>
  new TensorTransfer({} as PointToPoint, loadKernels(), { messageBytes }).pack(views);

describe("packing views into messages", () => {
  const placesOf = (views: Matrix[], messageBytes?: number) => pack(views, messageBytes).map((one) => one.map(placeOf));

  it("joins neighbours within a message, and cuts where it would without them", () => {
    expect(
      placesOf(
        [0, 64, 128].map((offset) => matrixAt(offset)),
        100,
      ),
    ).toEqual([["0 1 48 48"], ["96 1 48 48"]]);
    expect(
      placesOf(
        [0, 128, 256].map((offset) => matrixAt(offset)),
        100,
      ),
    ).toEqual([
      ["0 4 8 8", "128 2 8 8"],
      ["160 2 8 8", "256 4 8 8"],
    ]);
  });

  it("leaves apart views with gaps, with scales, of another type or in other memory", () => {
    const elsewhere = placeMatrix({ dtype: "bf16", rows: 4, cols: 8 }, new ArrayBuffer(128), 64);
    const pairs = [
      [matrixAt(0), sliceMatrix(matrixAt(64), 0, 4, 0, 4)],
      [matrixAt(0, "i8"), matrixAt(32, "i8")],
      [matrixAt(0), matrixAt(64, "f16")],
      [matrixAt(0), elsewhere],
    ];
    for (const pair of pairs) expect(placesOf(pair)).toEqual([pair.map(placeOf)]);
  });
});

it.each(["bf16", "i8"] as const)("shifted transfers of %s are those of stores which lie further on", (dtype) => {
  const transfers = [
    { from: 0, to: 1, relayed: false },
    { from: 2, to: 0, relayed: false },
    { from: 0, to: 1, relayed: true },
    { from: 1, to: 0, relayed: true },
    { from: 0, to: 0, relayed: false },
  ].map((ends, index): Transfer => ({ ...ends, tensor: String(index), box: { rows: [1, 3], cols: [2, 6] } }));
  const storeAt = (start: number) => ({
    views: (name: string, { rows, cols }: Transfer["box"]) => [
      sliceMatrix(matrixAt(start + 128 * Number(name), dtype), ...rows, ...cols),
    ],
  });
  const manifestAt = (source: number, target: number) =>
    rankTransfersOf(0, transfers, { source: storeAt(source), target: storeAt(target) }, pack);
  const described = (own: object) => JSON.stringify(own, (_, value) => (value.dtype ? placeOf(value) : value));

  const shifted = shiftRankTransfers(manifestAt(0, 8192), { source: 1024, target: -2048 });
  expect(described(shifted)).toBe(described(manifestAt(1024, 6144)));
  expect(shifted.relaySends.map(({ peer }) => peer)).toEqual([1]);
});
