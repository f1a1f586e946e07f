/** What travels round the ring. */
export type RingKind = "passKv" | "passQ";

/** One rank of a ring. */
export interface RingRates {
  nodes: number;
  /** A token's KV bytes over its query bytes: 2·N_KV / N_H for grouped-query attention. */
  kvPerQuery: number;
  elementBytes: number;
  flopsPerSecond: number;
  bytesPerSecond: number;
}

/**
 * Algorithm 5 of Yang et al., "Context Parallelism for Scalable Million-Token Inference". KV is passed when
 * attention hides it, or when what shows of it costs less than the all-to-all that passing Q ends with.
 */
export function chooseRing(newTokens: number, cachedTokens: number, rates: RingRates): RingKind {
  const { nodes, kvPerQuery, elementBytes, flopsPerSecond, bytesPerSecond } = rates;
  // 4·T·BW / (N·C·e). The algorithm's first condition, hidden ≥ kvPerQuery, implies its second.
  const hidden = (4 * newTokens * bytesPerSecond) / (nodes * flopsPerSecond * elementBytes);
  return newTokens / (newTokens + cachedTokens) >= kvPerQuery - hidden ? "passKv" : "passQ";
}
