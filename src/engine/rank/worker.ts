// The entry point of a rank's thread.
import { parentPort, workerData } from "node:worker_threads";
import { openEndpoint } from "../../collective/endpoint.js";
import { InputError, messageOf } from "../../support/errors.js";
import { createLogger } from "../../support/log.js";
import type { Call, Reply, WorkerData } from "./messages.js";
import { Rank } from "./rank.js";

const data = workerData as WorkerData;
const log = createLogger("rank", { ...data.endpoint.address });
log.level = data.logLevel;

const started = openEndpoint({ ...data.endpoint, log }).then((endpoint) => new Rank(data.rank, endpoint));
// Every call reports a failed start.
started.catch(() => {});

async function answer({ id, method, args }: Call): Promise<Reply> {
  try {
    const rank = await started;
    return { id, result: await Reflect.apply(rank[method], rank, args) };
  } catch (error) {
    log.debug({ err: error, method }, "a call failed");
    return { id, error: messageOf(error), isInputError: error instanceof InputError };
  }
}

parentPort?.on("message", async (call: Call) => parentPort?.postMessage(await answer(call)));
