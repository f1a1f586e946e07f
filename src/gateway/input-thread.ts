import { parentPort, workerData } from "node:worker_threads";
import { loadTextModel } from "../model/tokenizer/text-model.js";
import type { GatewayConfig } from "../protocol/gateway-config.js";
import { HttpError } from "./errors.js";
import { type InputResult, type InputTask, processBody } from "./input-processor.js";

// The thread on which `InputProcessor` tokenises large requests. Any error but an `HttpError` ends it.

const config: GatewayConfig = workerData;
const model = await loadTextModel(config.modelPath, config.contextLength);

function resultOf({ contextLength, ...body }: InputTask): InputResult {
  try {
    return { processed: processBody(body, { ...model, contextLength }, config) };
  } catch (error) {
    if (error instanceof HttpError) return { refusal: [error.status, error.code, error.message, error.param] };
    throw error;
  }
}

parentPort?.on("message", (task: InputTask) => parentPort?.postMessage(resultOf(task)));
