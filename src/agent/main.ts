import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { connectBus } from "../bus/bus.js";
import { confineModelToClaim } from "../model/confine.js";
import { agentConfigSchema } from "../protocol/agent-config.js";
import { type Environment, readConfig, readListenHost, readNatsAccess } from "../protocol/environment.js";
import { Subjects } from "../protocol/subjects.js";
import { systemClock } from "../support/clock.js";
import { listen } from "../support/listen.js";
import { createLogger } from "../support/log.js";
import { Agent } from "./agent.js";
import { Checkpoints } from "./checkpoints.js";
import { createEngine } from "./engines.js";
import { createProbes } from "./probes.js";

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
    checkpoints: new Checkpoints(config.modelPath, config.volumePath),
    bus,
    subjects: new Subjects(service),
    clock: systemClock,
    log,
  });
  const server = createServer(createProbes(agent));
  try {
    log.info({ port: await listen(server, readListenHost(environment), config.port) }, "waiting for commands");
    if (!stop.aborted) await once(stop, "abort");
  } finally {
    server.close().closeAllConnections();
    await agent.close();
    await bus.close();
  }
}
