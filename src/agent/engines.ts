import { totalmem } from "node:os";
import { Driver } from "../drivers/driver.js";
import { BuiltinEngine } from "../engine/builtin.js";
import type { AgentConfig } from "../protocol/agent-config.js";
import type { Bus } from "../protocol/bus.js";
import type { Engine, EngineListener } from "../protocol/engine.js";
import { type Environment, readNatsAccess, readPodIp, variables } from "../protocol/environment.js";
import { Subjects, servicePrefix } from "../protocol/subjects.js";
import type { Member } from "../protocol/unit.js";
import { systemClock } from "../support/clock.js";
import type { Logger } from "../support/log.js";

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
    const unitSecret = environment[variables.unitSecret];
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
