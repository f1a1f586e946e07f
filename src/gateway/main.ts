import { once } from "node:events";
import { collectDefaultMetrics } from "prom-client";
import { connectBus } from "../bus/bus.js";
import { confineModelToClaim } from "../model/confine.js";
import { loadTextModel } from "../model/text/text-model.js";
import { type Environment, readConfig, readListenHost, readNatsAccess, variables } from "../protocol/environment.js";
import { gatewayConfigSchema, gatewayVariables, readKeys } from "../protocol/gateway-config.js";
import { systemClock } from "../support/clock.js";
import { createLogger } from "../support/log.js";
import { shutdownSignal } from "../support/shutdown.js";
import { Recorder } from "../view/recorder.js";
import { viewRoutes } from "../view/routes.js";
import { announceModel } from "./announce-model.js";
import { startGateway } from "./gateway.js";

/** Serves until the process is told to stop, then drains. */
export async function runGatewayPod(environment: Environment): Promise<void> {
  const stop = shutdownSignal();
  const config = readConfig(environment, gatewayConfigSchema);
  const log = createLogger("gateway", { service: config.service.name });
  const keys = {
    api: readKeys(environment, gatewayVariables.apiKeys),
    control: readKeys(environment, gatewayVariables.controlKeys),
  };
  const redisUrl = environment[variables.redisUrl];
  const redis = redisUrl ? { url: redisUrl, ca: environment[variables.redisCa] } : undefined;
  const host = readListenHost(environment);
  await confineModelToClaim(config);
  const model = await loadTextModel(config.modelPath, config.contextLength);
  const bus = await connectBus(readNatsAccess(environment), { name: "gateway", log });
  const recorder = new Recorder(config, bus, systemClock);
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
    const stopAnnouncing = await announceModel(config, bus, systemClock);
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
