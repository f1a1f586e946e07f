import { type Manager, type ManagerOptions, startManager } from "../src/kube/manager.js";
import type { Bus } from "../src/protocol/bus.js";
import { gpuPoolReconciler } from "./gpu-pool/controller.js";
import { layoutSwitchReconciler } from "./layout-switch/controller.js";
import { moeServiceReconciler } from "./moe-service/controller.js";
import type { Platform } from "./platform.js";
import { rolloutJobReconciler } from "./rollout-job/controller.js";
import { createContext } from "./shared/context.js";
import { serveSummaries } from "./summaries.js";
import { trainingJobReconciler } from "./training-job/controller.js";

export interface ControllersOptions extends ManagerOptions {
  bus: Bus;
  platform: Platform;
}

/** Runs every controller. Only one process may do so for a set of services: in a cluster, the leader. */
export function startControllers(options: ControllersOptions): Manager {
  const { context, close } = createContext(options);
  const controllers = [
    gpuPoolReconciler,
    moeServiceReconciler,
    layoutSwitchReconciler,
    rolloutJobReconciler,
    trainingJobReconciler,
  ];
  const manager = startManager(
    controllers.map((create) => create(context)),
    options,
  );
  const stopDigests = serveSummaries(context);
  return { depth: manager.depth, stop: () => manager.stop().finally(stopDigests).finally(close) };
}
