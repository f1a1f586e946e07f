import type { ModelConfig } from "./config.js";

/** What a layer keeps for each token and KV head, and how far back its queries look. */
export interface KvShape {
  keyWidth: number;
  valueWidth: number;
  /** A value is the first `valueWidth` elements of its key, as in latent attention, and is not stored again. */
  valuesInKeys: boolean;
  /** A query sees this many positions, its own included. */
  window?: number;
}

export function kvShapeOf({ headDim }: ModelConfig, _layer: number): KvShape {
  return { keyWidth: headDim, valueWidth: headDim, valuesInKeys: false };
}

/** Elements stored for each token and KV head. */
export function storedWidth({ keyWidth, valueWidth, valuesInKeys }: KvShape): number {
  return valuesInKeys ? keyWidth : keyWidth + valueWidth;
}
