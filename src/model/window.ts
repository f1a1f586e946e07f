import { range } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import type { Family } from "./families.js";
import type { HfConfig } from "./hf-config.js";

export interface SlidingWindow {
  /** A query sees this many keys, its own included. */
  tokens: number;
  /** Ascending and never empty. The other layers see the whole sequence. */
  layers: number[];
}

/** Undefined when no layer has a window, or when it spans the whole context and so hides nothing. */
export function windowOf(
  settings: HfConfig,
  windowed: Family["windowed"],
  contextLength: number,
  source: string,
): SlidingWindow | undefined {
  const { layer_types: types, num_hidden_layers: count, max_window_layers: boundary } = settings;
  const fault = (message: string): InputError => new InputError(`${source}: ${message}`);
  if (types && types.length !== count) throw fault(`layer_types has ${types.length} entries for ${count} layers`);
  const tokens = (settings.use_sliding_window ? settings.sliding_window : undefined) ?? undefined;
  if (tokens !== undefined && tokens >= contextLength) return undefined;

  const byRule = (layer: number): boolean => {
    if (tokens === undefined) return false;
    if (windowed === "alternate") return layer < boundary && layer % 2 === 0;
    return windowed !== "late" || layer >= boundary;
  };
  const layers = range(count).filter((layer) => (types ? types[layer] === "sliding_attention" : byRule(layer)));
  if (windowed === "all" && tokens !== undefined && layers.length < count) {
    throw fault(`layer_types has full attention, but ${settings.model_type} applies sliding_window to every layer`);
  }
  if (layers.length === 0) return undefined;
  if (tokens === undefined) throw fault("layer_types has sliding_attention, but no sliding_window is in use");
  if (!windowed) throw fault(`sliding_window ${tokens} is not a setting of ${settings.model_type}`);
  if (tokens < 1) throw fault(`sliding_window (${tokens}) must be positive`);
  return { tokens, layers };
}
