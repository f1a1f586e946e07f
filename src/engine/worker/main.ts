// The entry point of a worker thread. It answers the calls of the `WorkerPool`.
import { parentPort, workerData } from "node:worker_threads";
import { type CommunicatorOptions, openCommunicator } from "../../distributed/collective/communicator.js";
import { InputError, messageOf } from "../../support/errors.js";
import { createLogger } from "../../support/log.js";
import { Worker, type WorkerSettings } from "./worker.js";

export interface WorkerThreadData {
  worker: WorkerSettings;
  communicator: Omit<CommunicatorOptions, "log">;
  logLevel: string;
}

export type WorkerMethod = keyof Worker;

export interface WorkerCall {
  id: number;
  method: WorkerMethod;
  args: unknown[];
}

export type WorkerReply = { id: number; result: unknown } | { id: number; error: string; isInputError: boolean };

const data = workerData as WorkerThreadData;
const log = createLogger("rank", { ...data.communicator.address });
log.level = data.logLevel;

const started = openCommunicator({ ...data.communicator, log }).then(
  (communicator) => new Worker(data.worker, communicator),
);
// A failed start is reported in the reply to each call.
started.catch(() => {});

async function answer({ id, method, args }: WorkerCall): Promise<WorkerReply> {
  try {
    const worker = await started;
    return { id, result: await Reflect.apply(worker[method], worker, args) };
  } catch (error) {
    log.debug({ err: error, method }, "a call failed");
    return { id, error: messageOf(error), isInputError: error instanceof InputError };
  }
}

parentPort?.on("message", async (call: WorkerCall) => parentPort?.postMessage(await answer(call)));
