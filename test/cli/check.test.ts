import { expect, it } from "vitest";
import { startsDifferently } from "../../src/cli/check/traffic.js";

const streams = (...lists: number[][]) =>
  lists.map((tokenIds) => ({ tokenIds, firstTokenMs: 0, perTokenMs: 0, longestGapMs: 0 }));

it("tells wrong weights from near-ties", () => {
  const baseline = streams([1, 2], [3, 4], [5, 6]);
  expect(startsDifferently(streams([1, 9], [9, 9], [5, 9]), baseline)).toBe(false);
  expect(startsDifferently(streams([9, 2], [9, 4], [5, 6]), baseline)).toBe(true);
});
