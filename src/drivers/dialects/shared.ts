import { createHash } from "node:crypto";
import type { Site } from "./dialect.js";

/** An engine takes one seed per request, so each sample gets its own. */
export function deriveSeed(...parts: number[]): number {
  return createHash("sha256").update(parts.join()).digest().readUInt32BE() >>> 1;
}

/** Both engines give a rank whole heads, and copy a KV head when there are fewer than ranks. */
export function slicingObstacle({ model: { heads, kvHeads }, devices }: Site): string | undefined {
  if (heads % devices !== 0) return `${heads} attention heads cannot be split over ${devices} devices`;
  if (kvHeads % devices === 0 || devices % kvHeads === 0) return undefined;
  return `${kvHeads} KV heads cannot be split over ${devices} devices`;
}
