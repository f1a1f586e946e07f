import { type Deployment, isDriven } from "./cost/deployment.js";
import { sleepHostBytes } from "./cost/host-memory.js";
import { gibibytes, longestSequence, sleeps } from "./cost/memory.js";

/** The model's figure for a KV cache is an estimate, and vLLM does not start unless one whole context fits. */
const contextShare = 0.8;
const contextStep = 1024;

/** The arguments with which vLLM or SGLang starts in each of `deployments`, with the memory that was planned. */
export function engineArgsFor(deployments: [Deployment, ...Deployment[]], requestTokens: number): string[] {
  const [{ engine, shape, kvBytes }] = deployments;
  if (!isDriven(engine)) return [];
  const room = contextShare * Math.min(...deployments.map(longestSequence));
  const declared = Number.isFinite(shape.maxContextTokens) ? shape.maxContextTokens : requestTokens;
  const length = Math.min(declared, Math.max(requestTokens, contextStep * Math.floor(room / contextStep)));
  return [
    ...[engine === "vllm" ? "--max-model-len" : "--context-length", String(length)],
    ...(kvBytes === 1 ? ["--kv-cache-dtype", engine === "vllm" ? "fp8" : "fp8_e4m3"] : []),
  ];
}

/** What the plan takes for granted, and the manifest cannot bring about. */
export function assumptionsOf(deployment: Deployment, switches: boolean, requestTokens: number): string[] {
  const { shape, precision, nodes, engine } = deployment;
  const hostBytes = gibibytes(sleepHostBytes(deployment, nodes));
  return [
    precision !== shape.precision && `Planned for ${precision}: use a checkpoint stored that way.`,
    requestTokens > shape.maxContextTokens &&
      `A planned request is longer than the config's ${shape.maxContextTokens} positions, and will be refused.`,
    switches && sleeps(deployment) && `Switching by sleep needs ${hostBytes} of host memory on each node.`,
    shape.hasOwnCode &&
      isDriven(engine) &&
      "The checkpoint has code of its own. If the engine asks to run it, add --trust-remote-code to engineArgs.",
    ...shape.notes.map((note) => `Note: ${note}.`),
  ].filter((sentence) => sentence !== false);
}
