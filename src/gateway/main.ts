import { once } from "node:events";
import { collectDefaultMetrics } from "prom-client";
import { z } from "zod";
import { connectBus } from "../distributed/bus/bus.js";
import { confineModelToClaim, readModelJson } from "../model/loader/folder.js";
import { loadTextModel } from "../model/tokenizer/text-model.js";
import type { Bus } from "../protocol/bus.js";
import { type Environment, envVars, readConfig, readListenHost, readNatsAccess } from "../protocol/environment.js";
import { type GatewayConfig, gatewayConfigSchema, gatewayEnvVars, readKeys } from "../protocol/gateway-config.js";
import { modelReportIntervalMs } from "../protocol/reports.js";
import { Subjects } from "../protocol/subjects.js";
import { every, systemClock } from "../support/clock.js";
import { createLogger } from "../support/log.js";
import { shutdownSignal } from "../support/process.js";
import { startGateway } from "./gateway.js";
import { ViewRecorder } from "./view/recorder.js";
import { viewRoutes } from "./view/routes.js";

/** Serves until the process is told to stop, then drains. */
export async function runGatewayPod(environment: Environment): Promise<void> {
  const stop = shutdownSignal();
  const config = readConfig(environment, gatewayConfigSchema);
  const log = createLogger("gateway", { service: config.service.name });
  const keys = {
    api: readKeys(environment, gatewayEnvVars.apiKeys),
    control: readKeys(environment, gatewayEnvVars.controlKeys),
  };
  const redisUrl = environment[envVars.redisUrl];
  const redis = redisUrl ? { url: redisUrl, ca: environment[envVars.redisCa] } : undefined;
  const host = readListenHost(environment);
  await confineModelToClaim(config);
  const model = await loadTextModel(config.modelPath, config.contextLength);
  const bus = await connectBus(readNatsAccess(environment), { name: "gateway", log });
  const recorder = new ViewRecorder(config, bus, systemClock);
  try {
    const gateway = await startGateway({
      config,
      bus,
      clock: systemClock,
      log,
      model,
      host,
      keys,
      redis,
      view: viewRoutes(recorder),
    });
    const stopAnnouncing = await announceModel(config, bus);
    collectDefaultMetrics({ register: gateway.registry });
    log.info({ host, port: gateway.port }, "listening");
    if (!stop.aborted) await once(stop, "abort");
    log.info("draining");
    stopAnnouncing();
    await gateway.close();
  } finally {
    recorder.close();
    await bus.close();
  }
}

/** Keeps publishing the model's config.json for the operator, which cannot mount the volume. Returns how to stop. */
async function announceModel({ modelPath, service }: GatewayConfig, bus: Bus): Promise<() => void> {
  const report = { startedAtMs: systemClock.now(), config: await readModelJson(modelPath, "config.json", z.unknown()) };
  const announce = (): void => bus.publish(new Subjects(service).modelReports, report);
  announce();
  return every(systemClock, modelReportIntervalMs, announce);
}
