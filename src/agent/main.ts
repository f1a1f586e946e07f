import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { totalmem } from "node:os";
import { connectBus } from "../distributed/bus/bus.js";
import { BuiltinEngine } from "../engine/builtin.js";
import { confineModelToClaim } from "../model/loader/folder.js";
import { type AgentConfig, agentConfigSchema } from "../protocol/agent-config.js";
import type { Bus } from "../protocol/bus.js";
import type { Engine, EngineListener } from "../protocol/engine.js";
import {
  type Environment,
  envVars,
  readConfig,
  readListenHost,
  readNatsAccess,
  readPodIp,
} from "../protocol/environment.js";
import { Subjects, servicePrefix } from "../protocol/subjects.js";
import type { Member } from "../protocol/unit.js";
import { systemClock } from "../support/clock.js";
import { listen } from "../support/http.js";
import { createLogger, type Logger } from "../support/log.js";
import { Agent } from "./agent.js";
import { CheckpointLocator } from "./checkpoints.js";
import { Driver } from "./drivers/driver.js";
import { createProbeServer } from "./probes.js";

/** The main process of an agent pod. It returns once `stop` has aborted and the engine is gone. */
export async function runAgent(environment: Environment, stop: AbortSignal): Promise<void> {
  const config = readConfig(environment, agentConfigSchema);
  await confineModelToClaim(config);
  const { service, unit, node } = config;
  const self = { node, instance: randomBytes(8).toString("hex") };
  const log = createLogger("agent", { service: service.name, unit, ...self });
  const bus = await connectBus(readNatsAccess(environment), { name: `agent ${service.name}/${unit}/${node}`, log });
  const agent = new Agent({
    self,
    unit,
    host: config.host,
    createEngine: (listener) => createEngine({ config, environment, self, bus, listener, log }),
    checkpoints: new CheckpointLocator(config.modelPath, config.volumePath),
    bus,
    subjects: new Subjects(service),
    clock: systemClock,
    log,
  });
  const server = createServer(createProbeServer(agent));
  try {
    log.info({ port: await listen(server, readListenHost(environment), config.port) }, "waiting for commands");
    if (!stop.aborted) await once(stop, "abort");
  } finally {
    server.close().closeAllConnections();
    await agent.close();
    await bus.close();
  }
}

export interface EngineContext {
  config: AgentConfig;
  environment: Environment;
  self: Member;
  bus: Bus;
  listener: EngineListener;
  log: Logger;
}

export function createEngine({ config, environment, self, bus, listener, log }: EngineContext): Engine {
  const settings = config.engine;
  const common = {
    modelPath: config.modelPath,
    devices: config.devices,
    self,
    rankSubjects: new Subjects(config.service).ranks(config.unit),
    podIp: readPodIp(environment),
    listener,
    log,
  };
  if (settings.name === "builtin") {
    const unitSecret = environment[envVars.unitSecret];
    return new BuiltinEngine({
      ...common,
      settings,
      nats: readNatsAccess(environment),
      servicePrefix: servicePrefix(config.service),
      unitSecret,
    });
  }
  const hostBytes = Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
  return new Driver({ ...common, settings, hostBytes, bus, environment, clock: systemClock });
}
