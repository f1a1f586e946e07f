import { keyText } from "../../src/kube/objects.js";
import type { Cluster } from "../../src/kube/port.js";
import type { Bus } from "../../src/protocol/bus.js";
import type { Clock } from "../../src/support/clock.js";
import type { Logger } from "../../src/support/log.js";
import { NodeLedger } from "../gpu-pool/ledger.js";
import type { Platform } from "../platform.js";
import { serviceOfChild } from "./names.js";
import { ObjectIndex } from "./object-index.js";
import { Reports } from "./reports.js";
import { Turns } from "./turns.js";

interface Outside {
  cluster: Cluster;
  bus: Bus;
  clock: Clock;
  log: Logger;
  platform: Platform;
}

/** What controllers share. All of it can be rebuilt from the cluster and the agents' next reports. */
export interface Context extends Outside {
  reports: Reports;
  ledger: NodeLedger;
  /** Agent and gateway pods, by service. */
  pods: ObjectIndex<"Pod">;
  /** By service. */
  switches: ObjectIndex<"LayoutSwitch">;
  /** By service. Its controller and its switches' both hand out epochs, so they take turns. */
  turns: Turns;
}

export function createContext({ cluster, bus, clock, log, platform }: Outside): { context: Context; close(): void } {
  const parts = {
    reports: new Reports(cluster, bus, clock),
    ledger: new NodeLedger(cluster),
    pods: new ObjectIndex(cluster, "Pod", (pod) => {
      const service = serviceOfChild(pod);
      return service && keyText(service);
    }),
    switches: new ObjectIndex(cluster, "LayoutSwitch", ({ metadata, spec }) =>
      keyText({ namespace: metadata.namespace, name: spec.service }),
    ),
  };
  return {
    context: { cluster, bus, clock, log, platform, turns: new Turns(), ...parts },
    close(): void {
      for (const part of Object.values(parts)) part.close();
    },
  };
}
