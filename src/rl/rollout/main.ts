import { writeFile } from "node:fs/promises";
import { connectBus } from "../../distributed/bus/bus.js";
import { type Environment, readConfig, readNatsAccess } from "../../protocol/environment.js";
import { gatewayEnvVars, readKeys } from "../../protocol/gateway-config.js";
import { reportIntervalMs } from "../../protocol/reports.js";
import { rolloutConfigSchema } from "../../protocol/rollout.js";
import { Subjects } from "../../protocol/subjects.js";
import { withDeadline } from "../../support/async.js";
import { every, systemClock } from "../../support/clock.js";
import { messageOf } from "../../support/errors.js";
import { createLogger } from "../../support/log.js";
import { shutdownSignal } from "../../support/process.js";
import { RolloutRunner } from "./runner.js";

/** Kubernetes keeps 4,096 bytes of a termination message, and JSON that is cut short cannot be read. */
const maxFailureCharacters = 600;
const lastWordsMs = 2000;

/** Runs the job, and sets the exit code to 1 unless it succeeded. */
export async function runRolloutPod(environment: Environment): Promise<void> {
  const stop = shutdownSignal();
  const config = readConfig(environment, rolloutConfigSchema);
  const log = createLogger("rollout", { service: config.service.name });
  const rollout = new RolloutRunner(config, systemClock, readKeys(environment, gatewayEnvVars.apiKeys)[0]);
  stop.addEventListener("abort", () => rollout.abort(stop.reason));

  const bus = await connectBus(readNatsAccess(environment), { name: "rollout", log });
  const subject = new Subjects(config.service).rolloutProgress(config.jobUid);
  const stopReporting = every(systemClock, reportIntervalMs, () => bus.publish(subject, rollout.progress));
  const last = await rollout.run();
  stopReporting();

  if (last.failure) {
    log.error(last, "the rollout failed");
    last.failure.message = last.failure.message.slice(0, maxFailureCharacters);
    process.exitCode = 1;
  } else {
    log.info(last, "the rollout succeeded");
  }
  // The result goes two ways, so that neither failing undoes a finished job.
  const warn = (error: unknown): void => log.warn({ cause: messageOf(error) }, "could not report the result");
  if (config.terminationMessagePath) await writeFile(config.terminationMessagePath, JSON.stringify(last)).catch(warn);
  bus.publish(subject, last);
  await withDeadline(bus.flush(), lastWordsMs, "NATS").catch(warn);
  await bus.close();
}
