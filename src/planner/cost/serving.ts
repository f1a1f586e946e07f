import type { ModelDeployment } from "./deployment.js";
import { sequenceCapacity } from "./memory.js";
import { stepMs } from "./step.js";
import { decodeWork, prefillWork } from "./work.js";

/** `concurrency` clients, each sending its next request when the last one ends. */
export interface ClientLoad {
  concurrency: number;
  inputTokens: number;
  outputTokens: number;
}

/** A tier's latency goals. One that is absent is always met. */
export interface TierGoal {
  name: string;
  timeToFirstTokenMs?: number | undefined;
  timePerTokenMs?: number | undefined;
}

export interface Latency {
  ttftMs: number;
  tpotMs: number;
  /** The time of a step with no prompt in it. */
  decodeStepMs: number;
  /** Requests that the KV cache lets run at once. The rest wait. */
  running: number;
}

/** Stock engines and the built-in one run at most about this many sequences on a rank. */
export const maxSequencesPerRank = 256;

/** The prompt tokens that one attention group takes in a step of chunked prefill. */
export function chunkTokens({ accelerator }: ModelDeployment): number {
  return accelerator.family === "cpu" ? 512 : 8192;
}

/** Mean latencies in the steady state, where every request's prompt delays the others' tokens. */
export function steadyStateLatency(
  deployment: ModelDeployment,
  { concurrency, inputTokens, outputTokens }: ClientLoad,
): Latency {
  const { efficiency, tokenWays, layout } = deployment;
  const contextTokens = inputTokens + outputTokens / 2;
  const room = sequenceCapacity(deployment, contextTokens);
  // A unit that cannot hold the model is timed as if it could; `estimate` says that it does not fit.
  const running = room < 1 ? concurrency : Math.min(concurrency, Math.floor(room));
  const replicas = Math.min(deployment.replicas, running);
  const batch = running / replicas;
  const decodeStepMs = stepMs(deployment, decodeWork(batch, contextTokens), replicas);

  const fitTogether = Math.max(1, chunkTokens(deployment) / inputTokens) * (layout === "ep" ? tokenWays : 1);
  const together = Math.min(batch, fitTogether, 1 + (efficiency.arrivalClustering * batch) / outputTokens);
  const mixedMs = stepMs(
    deployment,
    { ...prefillWork(together, inputTokens), decodes: batch, contextTokens },
    replicas,
  );
  const delayPerPromptMs = (mixedMs - decodeStepMs) / together;
  const tpotMs = decodeStepMs + ((batch - together) * delayPerPromptMs) / outputTokens;

  const aheadMs = efficiency.promptsAhead * (batch - 1) * delayPerPromptMs;
  const queueMs = (concurrency / running - 1) * (outputTokens * tpotMs + mixedMs);
  return {
    ttftMs: efficiency.frontEndMs + (batch > 1 ? decodeStepMs / 2 : 0) + mixedMs + aheadMs + queueMs,
    tpotMs,
    decodeStepMs,
    running,
  };
}
