import { formatGibibytes } from "../support/format.js";
import { deploy, type ModelDeployment } from "./cost/deployment.js";
import { splitProblem } from "./cost/divisibility.js";
import { holdsSequence, sequenceCapacity, usableBytes, weightBytes } from "./cost/memory.js";
import { type ClientLoad, type Latency, steadyStateLatency } from "./cost/serving.js";
import { stepMs } from "./cost/step.js";
import { prefillWork } from "./cost/work.js";
import { countParams } from "./shape/shape.js";

/** The modelled latency, memory and cost of one deployment under one load. */
export interface DeploymentEstimate extends Latency {
  totalParams: number;
  activeParams: number;
  /** Whether the weights and one request's KV cache fit, and the heads divide. `running` says how many requests do. */
  fits: boolean;
  problem?: string | undefined;
  /** The time to prefill one prompt on an idle unit. */
  prefillMs: number;
  weightBytesPerDevice: number;
  kvCapacityTokens: number;
  /** The host memory that a node needs to switch by `sleep`. It is absent under other strategies. */
  sleepHostBytes?: number | undefined;
  outputTokensPerSecond: number;
  /** The cost of a million output tokens, their prompts included. */
  gpuHoursPerMillionTokens: number;
  /** The model's matrix arithmetic as a fraction of the devices' bf16 peak. */
  mfu: number;
}

export function estimateDeployment(deployment: ModelDeployment, load: ClientLoad): DeploymentEstimate {
  const { shape, nodes, devicesPerNode, accelerator } = deployment;
  const { concurrency, inputTokens, outputTokens } = load;
  const { totalParams, activeParams, embeddingParams } = countParams(shape);
  const latency = steadyStateLatency(deployment, load);
  const tokens = inputTokens + outputTokens;
  const problem = fitProblem(deployment, tokens);
  const devices = nodes * devicesPerNode;
  const requestsPerSecond = (1000 * concurrency) / (latency.ttftMs + outputTokens * latency.tpotMs);
  const flopsPerRequest =
    2 * ((activeParams - embeddingParams) * tokens + shape.vocabulary * shape.hidden * outputTokens);
  return {
    ...latency,
    totalParams,
    activeParams,
    fits: problem === undefined,
    problem,
    prefillMs: stepMs(deployment, prefillWork(1, inputTokens)),
    weightBytesPerDevice: Math.round(weightBytes(deployment)),
    kvCapacityTokens: Math.floor(sequenceCapacity(deployment, tokens) * tokens),
    outputTokensPerSecond: requestsPerSecond * outputTokens,
    gpuHoursPerMillionTokens: (devices * 1e6) / (3600 * requestsPerSecond * outputTokens),
    mfu: (requestsPerSecond * flopsPerRequest) / (devices * accelerator.flops.bf16),
  };
}

/** Why the model cannot be sharded this way or cannot hold a sequence of `tokens`. Undefined if it can do both. */
export function fitProblem(deployment: ModelDeployment, tokens: number): string | undefined {
  return splitProblem(deployment) ?? memoryProblem(deployment, tokens);
}

/** The same for a service. The built-in engine checks for itself how it can shard a model, so only memory counts. */
export function serviceFitProblem(deployment: ModelDeployment, tokens: number): string | undefined {
  return deployment.engine === "builtin" ? memoryProblem(deployment, tokens) : fitProblem(deployment, tokens);
}

/** Why the weights and one sequence of `tokens` do not fit, if they do not. */
function memoryProblem(deployment: ModelDeployment, tokens: number): string | undefined {
  if (holdsSequence(deployment, tokens)) {
    const needsTp = deployment.switchStrategy === "reshard" && deployment.layout === "ep";
    const ofTp = needsTp ? memoryProblem(deploy(deployment, "tp", deployment.nodes), tokens) : undefined;
    return ofTp && `reshard needs tp too, and ${ofTp}`;
  }
  const [needed, usable] = [weightBytes(deployment), usableBytes(deployment)];
  const weights = `in ${deployment.layout} the weights take ${formatGibibytes(needed)} of a device's usable ${formatGibibytes(usable)}`;
  return needed >= usable ? weights : `${weights}, which leaves no room for a sequence of ${tokens} tokens`;
}
