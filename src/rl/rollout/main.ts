import { writeFile } from "node:fs/promises";
import { connectBus } from "../../distributed/bus/bus.js";
import { type Environment, readConfig, readNatsAccess } from "../../protocol/environment.js";
import { gatewayEnvVars, readKeys } from "../../protocol/gateway-config.js";
import { reportIntervalMs } from "../../protocol/reports.js";
import { rolloutConfigSchema, rolloutProgressSubject } from "../../protocol/rollout.js";
import { withDeadline } from "../../support/async.js";
import { every, systemClock } from "../../support/clock.js";
import { messageOf } from "../../support/errors.js";
import { createLogger } from "../../support/log.js";
import { shutdownSignal } from "../../support/process.js";
import { RolloutRunner } from "./runner.js";

/** Kubernetes keeps 4,096 bytes of a termination message, and JSON that is cut short cannot be read. */
const maxFailureCharacters = 600;
const flushTimeoutMs = 2000;

/** The entry point of a RolloutJob's pod. It sets the exit code to 1 unless the job succeeded. */
export async function runRolloutPod(environment: Environment): Promise<void> {
  const stop = shutdownSignal();
  const config = readConfig(environment, rolloutConfigSchema);
  const log = createLogger("rollout", { service: config.service.name });
  const runner = new RolloutRunner(config, systemClock, readKeys(environment, gatewayEnvVars.apiKeys)[0]);
  stop.addEventListener("abort", () => runner.abort(stop.reason));

  const bus = await connectBus(readNatsAccess(environment), { name: "rollout", log });
  const subject = rolloutProgressSubject(config.service, config.jobUid);
  const stopReporting = every(systemClock, reportIntervalMs, () => bus.publish(subject, runner.progress));
  const result = await runner.run();
  stopReporting();

  if (result.failure) {
    log.error(result, "the rollout failed");
    result.failure.message = result.failure.message.slice(0, maxFailureCharacters);
    process.exitCode = 1;
  } else {
    log.info(result, "the rollout succeeded");
  }
  // The result goes out both as the termination message and over NATS, so losing either cannot undo a finished job.
  const warn = (error: unknown): void => log.warn({ cause: messageOf(error) }, "could not report the result");
  if (config.terminationMessagePath) await writeFile(config.terminationMessagePath, JSON.stringify(result)).catch(warn);
  bus.publish(subject, result);
  await withDeadline(bus.flush(), flushTimeoutMs, "NATS").catch(warn);
  await bus.close();
}
