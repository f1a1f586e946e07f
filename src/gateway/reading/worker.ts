import { parentPort, workerData } from "node:worker_threads";
import { loadTextModel } from "../../model/text/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { ApiError } from "../api-error.js";
import { type Body, readBody } from "./readers.js";

// The thread of a `BodyReader`. It answers each `Task` with an `Outcome`, and ends at any error but a refusal.

export type Task = Body & { contextLength: number };
export type Outcome = { reading: unknown } | { refusal: ConstructorParameters<typeof ApiError> };

const config: GatewayConfig = workerData;
const model = await loadTextModel(config.modelPath, config.contextLength);

function outcomeOf({ contextLength, ...body }: Task): Outcome {
  try {
    return { reading: readBody(body, { ...model, contextLength }, config) };
  } catch (error) {
    if (error instanceof ApiError) return { refusal: [error.status, error.code, error.message, error.param] };
    throw error;
  }
}

parentPort?.on("message", (task: Task) => parentPort?.postMessage(outcomeOf(task)));
