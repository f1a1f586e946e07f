import { systemClock } from "../support/clock.js";
import { GatewayClient } from "./client.js";
import { Retrier } from "./retry.js";

const patienceMs = 600_000;

export interface WeightSync {
  gatewayUrl: string;
  /** A control key, if the service has keys. */
  apiKey?: string;
  version: string;
  /** The name under which the trainer's ranks offer their shards. */
  offer?: string;
  /** A folder with the same weights, for the engines that read only files, and for after the offer has closed. */
  modelPath?: string;
  signal: AbortSignal;
}

/** Resolves when the service makes tokens from these weights and no others. */
export async function syncWeights({
  gatewayUrl,
  apiKey,
  version,
  offer,
  modelPath,
  signal,
}: WeightSync): Promise<void> {
  const client = new GatewayClient(gatewayUrl, apiKey, signal);
  const body = { weight_version: version, offer, model_path: modelPath };
  await new Retrier(systemClock, patienceMs, signal)
    .run(`weights ${version}`, () => client.updateWeights(body, patienceMs))
    .finally(() => client.close());
}
