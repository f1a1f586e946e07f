import { isDeepStrictEqual } from "node:util";
import { at } from "../../../support/collections.js";
import { type CheckpointFolder, mostlyDiffer } from "../checkpoint.js";
import { predictionsAgree, type TopTokens } from "./probes.js";

/** One server, or the two that share their experts under `reshard`. */
export interface Reloadable {
  reload(path: string): Promise<void>;
  /** What each server predicts for the same prompts. */
  predict(): Promise<TopTokens[][]>;
  /** Checksums of all weights, if the engine has a route for that. */
  checksums(): Promise<unknown>;
  /** Whether a checkpoint's files are still as they were, on every node that reads them. */
  isIntact(checkpoint: CheckpointFolder): Promise<boolean>;
}

/**
 * `corrupted` means that a reload has been seen to give other weights than a fresh start, and `unverified` that there
 * was no way to check. In both cases the server does not hold the new weights, and must be restarted with them.
 */
export type ReloadOutcome = "reloaded" | "corrupted" | "unverified";

/**
 * Gives a running engine other weights, and checks the result, since engines report success for reloads that went
 * wrong. What new weights should predict is unknown. So unless reloading is `proven`, the engine first reads the
 * checkpoint that it serves once more, and nothing may change.
 */
export async function reloadVerified(
  target: Reloadable,
  served: CheckpointFolder,
  wanted: CheckpointFolder,
  proven: boolean,
): Promise<ReloadOutcome> {
  if (!proven && !(await target.isIntact(served))) return "unverified";
  const before = at(await target.predict(), 0);
  if (!proven) {
    const checksums = await target.checksums();
    await target.reload(served.path);
    const unchanged = (await target.predict()).every((again) => predictionsAgree(before, again));
    if (!unchanged || !isDeepStrictEqual(checksums, await target.checksums())) return "corrupted";
  }
  await target.reload(wanted.path);
  const after = await target.predict();
  if (!after.every((one) => predictionsAgree(at(after, 0), one))) {
    throw new Error(`the unit's servers predict different tokens after reading ${wanted.path}`);
  }
  if (mostlyDiffer(served, wanted) && isDeepStrictEqual(before, after[0])) {
    throw new Error(`the engine predicts exactly what it did before it read ${wanted.path}, which has other weights`);
  }
  return "reloaded";
}
