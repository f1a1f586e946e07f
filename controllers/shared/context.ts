import type { Indexer } from "../../src/kube/client.js";
import type { ManagerOptions } from "../../src/kube/manager.js";
import type { Bus } from "../../src/protocol/bus.js";
import type { KeyedMutex } from "../../src/support/async.js";
import type { Platform } from "../platform.js";
import type { NodeAllocator } from "./node-allocator.js";
import type { ServiceChannels } from "./service-channel.js";

/** What the controllers are given by the process that runs them. */
export interface ControllerOptions extends ManagerOptions {
  bus: Bus;
  platform: Platform;
}

/** The state that the reconcilers share. All of it can be rebuilt from the cluster and the agents' next reports. */
export interface ControllerContext extends ControllerOptions {
  channels: ServiceChannels;
  allocator: NodeAllocator;
  /** Agent, gateway and rollout pods, by service. */
  pods: Indexer<"Pod">;
  /** LayoutSwitches, by service. */
  switches: Indexer<"LayoutSwitch">;
  /** A service's reconciler and those of its switches both assign epochs, so only one of them runs at a time. */
  serviceLock: KeyedMutex;
}
