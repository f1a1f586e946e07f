import { parentPort, workerData } from "node:worker_threads";
import { loadTextModel } from "../model/tokenizer/text-model.js";
import type { GatewayConfig } from "../protocol/gateway-config.js";
import { HttpError } from "./errors.js";
import { processBody, type RequestBody } from "./input-processor.js";

// The thread of a `BodyReader`. It answers each `Task` with an `Outcome`, and ends at any error but a refusal.

export type InputTask = RequestBody & { contextLength: number };
export type InputResult = { reading: unknown } | { refusal: ConstructorParameters<typeof HttpError> };

const config: GatewayConfig = workerData;
const model = await loadTextModel(config.modelPath, config.contextLength);

function outcomeOf({ contextLength, ...body }: InputTask): InputResult {
  try {
    return { reading: processBody(body, { ...model, contextLength }, config) };
  } catch (error) {
    if (error instanceof HttpError) return { refusal: [error.status, error.code, error.message, error.param] };
    throw error;
  }
}

parentPort?.on("message", (task: InputTask) => parentPort?.postMessage(outcomeOf(task)));
