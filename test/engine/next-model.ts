import { copyFixture } from "../support/fixtures.js";
import { nudgeWeights } from "../support/nudge-weights.js";

/** A copy of a bf16 fixture with other weights. */
export function nextModel(fixture: string) {
  const folder = copyFixture(fixture);
  nudgeWeights(folder);
  return folder;
}
