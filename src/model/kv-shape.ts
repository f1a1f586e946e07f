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

export function kvShapeOf({ headDim, latent, window }: ModelConfig, layer: number): KvShape {
  const shape = { keyWidth: headDim, valueWidth: latent?.rank ?? headDim, valuesInKeys: latent !== undefined };
  return window?.layers.includes(layer) ? { ...shape, window: window.tokens } : shape;
}

/** Elements stored for each token and KV head. */
export function storedWidth({ keyWidth, valueWidth, valuesInKeys }: KvShape): number {
  return valuesInKeys ? keyWidth : keyWidth + valueWidth;
}
