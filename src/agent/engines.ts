import { createBuiltinEngine } from "../engine/builtin.js";
import type { AgentConfig } from "../protocol/agent-config.js";
import type { Engine, EngineListener } from "../protocol/engine.js";
import { type Environment, readNatsAccess, readPodIp, variables } from "../protocol/environment.js";
import { Subjects } from "../protocol/subjects.js";
import type { Member } from "../protocol/unit.js";
import { InputError } from "../support/errors.js";
import type { Logger } from "../support/log.js";

export interface EngineContext {
  config: AgentConfig;
  environment: Environment;
  self: Member;
  listener: EngineListener;
  log: Logger;
}

export function createEngine({ config, environment, self, listener, log }: EngineContext): Engine {
  const settings = config.engine;
  if (settings.name !== "builtin") throw new InputError(`there is no driver for ${settings.name}; use engine: builtin`);
  return createBuiltinEngine({
    settings,
    modelPath: config.modelPath,
    devices: config.devices,
    self,
    nats: readNatsAccess(environment),
    rankSubjects: new Subjects(config.service).ranks(config.unit),
    podIp: readPodIp(environment),
    unitSecret: environment[variables.unitSecret],
    listener,
    log,
  });
}
