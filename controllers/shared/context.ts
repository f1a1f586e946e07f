import { Indexer, type KubeClient } from "../../src/kube/client.js";
import { keyString } from "../../src/kube/objects.js";
import type { Bus } from "../../src/protocol/bus.js";
import { KeyedMutex } from "../../src/support/async.js";
import type { Clock } from "../../src/support/clock.js";
import type { Logger } from "../../src/support/log.js";
import type { Platform } from "../platform.js";
import { serviceOfChild } from "./names.js";
import { NodeAllocator } from "./node-allocator.js";
import { ServiceChannels } from "./service-channel.js";

interface Outside {
  cluster: KubeClient;
  bus: Bus;
  clock: Clock;
  log: Logger;
  platform: Platform;
}

/** What controllers share. All of it can be rebuilt from the cluster and the agents' next reports. */
export interface ControllerContext extends Outside {
  reports: ServiceChannels;
  ledger: NodeAllocator;
  /** Agent and gateway pods, by service. */
  pods: Indexer<"Pod">;
  /** By service. */
  switches: Indexer<"LayoutSwitch">;
  /** By service. Its controller and its switches' both hand out epochs, so they take turns. */
  turns: KeyedMutex;
}

export function createContext({ cluster, bus, clock, log, platform }: Outside): {
  context: ControllerContext;
  close(): void;
} {
  const parts = {
    reports: new ServiceChannels(cluster, bus, clock),
    ledger: new NodeAllocator(cluster),
    pods: new Indexer(cluster, "Pod", (pod) => {
      const service = serviceOfChild(pod);
      return service && keyString(service);
    }),
    switches: new Indexer(cluster, "LayoutSwitch", ({ metadata, spec }) =>
      keyString({ namespace: metadata.namespace, name: spec.service }),
    ),
  };
  return {
    context: { cluster, bus, clock, log, platform, turns: new KeyedMutex(), ...parts },
    close(): void {
      for (const part of Object.values(parts)) part.close();
    },
  };
}
