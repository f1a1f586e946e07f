import { type Manager, type ManagerOptions, startManager } from "../src/kube/manager.js";
import type { Bus } from "../src/protocol/bus.js";
import { poolController } from "./gpu-pool/controller.js";
import { switchController } from "./layout-switch/controller.js";
import { serviceController } from "./moe-service/controller.js";
import type { Platform } from "./platform.js";
import { rolloutController } from "./rollout-job/controller.js";
import { createContext } from "./shared/context.js";
import { serveDigests } from "./shared/digests.js";
import { trainingController } from "./training-job/controller.js";

export interface ControllersOptions extends ManagerOptions {
  bus: Bus;
  platform: Platform;
}

/** Runs every controller. Only one process may do so for a set of services: in a cluster, the leader. */
export function startControllers(options: ControllersOptions): Manager {
  const { context, close } = createContext(options);
  const controllers = [poolController, serviceController, switchController, rolloutController, trainingController];
  const manager = startManager(
    controllers.map((create) => create(context)),
    options,
  );
  const stopDigests = serveDigests(context);
  return { depth: manager.depth, stop: () => manager.stop().finally(stopDigests).finally(close) };
}
