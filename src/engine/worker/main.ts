// The entry point of a rank's thread.
import { parentPort, workerData } from "node:worker_threads";
import { type CommunicatorOptions, openCommunicator } from "../../distributed/collective/communicator.js";
import { InputError, messageOf } from "../../support/errors.js";
import { createLogger } from "../../support/log.js";
import { Rank, type WorkerSettings } from "./worker.js";

const data = workerData as WorkerThreadData;
const log = createLogger("rank", { ...data.endpoint.address });
log.level = data.logLevel;

const started = openCommunicator({ ...data.endpoint, log }).then((endpoint) => new Rank(data.rank, endpoint));
// Every call reports a failed start.
started.catch(() => {});

async function answer({ id, method, args }: WorkerCall): Promise<WorkerReply> {
  try {
    const rank = await started;
    return { id, result: await Reflect.apply(rank[method], rank, args) };
  } catch (error) {
    log.debug({ err: error, method }, "a call failed");
    return { id, error: messageOf(error), isInputError: error instanceof InputError };
  }
}

parentPort?.on("message", async (call: WorkerCall) => parentPort?.postMessage(await answer(call)));

export interface WorkerThreadData {
  rank: WorkerSettings;
  endpoint: Omit<CommunicatorOptions, "log">;
  logLevel: string;
}

export type WorkerMethod = keyof Rank;

export interface WorkerCall {
  id: number;
  method: WorkerMethod;
  args: unknown[];
}

export type WorkerReply = { id: number; result: unknown } | { id: number; error: string; isInputError: boolean };
