import { Indexer } from "../src/kube/client.js";
import { type Manager, startManager } from "../src/kube/manager.js";
import { KeyedMutex } from "../src/support/async.js";
import { gpuPoolReconciler } from "./gpu-pool/controller.js";
import { layoutSwitchReconciler } from "./layout-switch/controller.js";
import { moeServiceReconciler } from "./moe-service/controller.js";
import { rolloutJobReconciler } from "./rollout-job/controller.js";
import type { ControllerContext, ControllerOptions } from "./shared/context.js";
import { serviceOf, serviceOfChild } from "./shared/names.js";
import { NodeAllocator } from "./shared/node-allocator.js";
import { ServiceChannels } from "./shared/service-channel.js";
import { trainingJobReconciler } from "./training-job/controller.js";

/** Runs a reconciler for every kind. Only one process may do so for a set of services: in a cluster, the leader. */
export function startControllers(options: ControllerOptions): Manager {
  const { client, bus, clock } = options;
  const caches = {
    channels: new ServiceChannels(client, bus, clock),
    allocator: new NodeAllocator(client),
    pods: new Indexer(client, "Pod", serviceOfChild),
    switches: new Indexer(client, "LayoutSwitch", serviceOf),
  };
  const context: ControllerContext = { ...options, ...caches, serviceLock: new KeyedMutex() };
  const reconcilers = [
    gpuPoolReconciler(context),
    moeServiceReconciler(context),
    layoutSwitchReconciler(context),
    rolloutJobReconciler(context),
    trainingJobReconciler(context),
  ];
  const manager = startManager(reconcilers, options);
  const close = (): void => {
    for (const cache of Object.values(caches)) cache.close();
  };
  return { depth: manager.depth, stop: () => manager.stop().finally(close) };
}
