import { once, setMaxListeners } from "node:events";
import { writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import { rewardTokenEnvVar, trainerConfigSchema } from "../../../api/training-job.js";
import { connectBus } from "../../../distributed/bus/bus.js";
import { createPodMemory } from "../../../distributed/transport/pod-memory.js";
import { type Environment, envVars, readConfig, readNatsAccess, readPodIp } from "../../../protocol/environment.js";
import { gatewayEnvVars, readKeys } from "../../../protocol/gateway-config.js";
import { reportIntervalMs } from "../../../protocol/reports.js";
import { type TrainerExit, type TrainingProgress, trainingSubjects } from "../../../protocol/training.js";
import { withDeadline } from "../../../support/async.js";
import { systemClock as clock, every } from "../../../support/clock.js";
import { range } from "../../../support/collections.js";
import { messageOf } from "../../../support/errors.js";
import { createLogger, type Logger } from "../../../support/log.js";
import { shutdownSignal } from "../../../support/process.js";
import { confineJobToClaims } from "./checkpoint-store.js";
import { TrainingLoop } from "./loop.js";
import { createReward } from "./reward.js";
import { RolloutCollector } from "./rollout-collector.js";
import { joinWorkerGroup, runOnWorkers, type TrainerPodContext } from "./worker-group.js";

/** Kubernetes keeps 4,096 bytes of a termination message, and JSON that is cut short cannot be read. */
const [maxFailureCharacters, lastSteps] = [500, 10];
const flushTimeoutMs = 2000;

/** The entry point of a TrainingJob's pod. It ends the process, with code 1 if anything failed. */
export async function runTrainerPod(environment: Environment): Promise<never> {
  const signal = shutdownSignal();
  setMaxListeners(0, signal);
  const config = readConfig(environment, trainerConfigSchema);
  const log = createLogger("trainer", { job: config.job.name, node: config.node });
  const context: TrainerPodContext = {
    config,
    pod: createPodMemory(config.devices + 1),
    nats: readNatsAccess(environment),
    host: readPodIp(environment),
    secret: environment[envVars.unitSecret],
  };
  const exit = await Promise.race([
    train(context, () => runController(context, environment, log, signal)),
    once(signal, "abort").then(() => Promise.reject(signal.reason)),
  ]).catch(failed);

  if (exit.failure) log.error(exit.failure, "training failed");
  if (config.terminationMessagePath) {
    await writeFile(config.terminationMessagePath, JSON.stringify(exit)).catch((error: unknown) =>
      log.warn({ cause: messageOf(error) }, "could not report the result"),
    );
  }
  // After a failure, ranks may be waiting for others that will never answer.
  process.exit(exit.failure ? 1 : 0);
}

async function train(context: TrainerPodContext, control: () => Promise<TrainerExit>): Promise<TrainerExit> {
  const { config } = context;
  await confineJobToClaims(config);
  const script = createRequire(import.meta.url).resolve("#dist/src/rl/train/job/worker.js");
  const threads = range(config.devices).map((device) => new Worker(script, { workerData: { context, device } }));
  // `once` rejects with a worker's uncaught error.
  const workersExited = Promise.all(threads.map((worker) => once(worker, "exit")));
  const [exit] = await Promise.all([config.node === 0 ? control() : { outcome: "succeeded" as const }, workersExited]);
  return exit;
}

/** Drives the training loop and reports its progress. Only the first pod runs this. */
async function runController(
  context: TrainerPodContext,
  environment: Environment,
  log: Logger,
  signal: AbortSignal,
): Promise<TrainerExit> {
  const { config } = context;
  const { job } = config;
  const apiKey = readKeys(environment, gatewayEnvVars.controlKeys)[0];
  const reward = createReward(config.spec.reward, { token: environment[rewardTokenEnvVar], clock, signal });
  const collector = await RolloutCollector.open(config, { reward, apiKey, clock, signal });
  const { communicator, workers } = await joinWorkerGroup(context, config.devices, log);
  const loop = new TrainingLoop(config, { collector, workers, apiKey, clock, signal });

  const bus = await connectBus(context.nats, { name: "trainer", log });
  const subjects = trainingSubjects(config.service, job.uid);
  const report = (): void => loop.progress && bus.publish(subjects.progress, loop.progress);
  bus.subscribe(subjects.pause, ({ attempt }) => attempt === job.attempt && loop.pause());
  every(clock, reportIntervalMs, report);

  const outcome = await loop.run();
  await runOnWorkers(workers, { type: "stop" });
  report();
  await withDeadline(bus.flush(), flushTimeoutMs, "NATS").catch(() => log.warn("the last progress was not sent"));
  await communicator.close();
  const progress = loop.progress as TrainingProgress;
  return { outcome, progress: { ...progress, history: progress.history.slice(-lastSteps) } };
}

/** An error from another thread keeps its name but not its class. */
function failed(error: unknown): TrainerExit {
  const permanent = (error as Error | undefined)?.name === "InputError";
  return { outcome: "failed", failure: { message: messageOf(error).slice(0, maxFailureCharacters), permanent } };
}
