import { randomBytes } from "node:crypto";
import { type LayoutSwitchSpec, layoutSwitchDefinition } from "../../src/api/layout-switch.js";
import { apiVersion } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { longestOutageMs } from "../../src/api/outside-engine.js";
import { type Draft, ownedBy } from "../../src/kube/objects.js";
import { annotations, labels } from "../shared/names.js";

export interface SwitchWish extends Pick<LayoutSwitchSpec, "unit" | "to" | "nodes"> {
  /** One word, for a label. */
  cause: string;
  reason: string;
  numbers?: Record<string, number>;
}

export function switchName(service: string, to: string): string {
  return `${service}-to-${to}-${randomBytes(3).toString("hex")}`;
}

export function switchDraft(service: MoEService, wish: SwitchWish): Draft<"LayoutSwitch"> {
  const { unit, to, nodes, cause, reason, numbers } = wish;
  const { name, namespace } = service.metadata;
  const timeout = service.spec.engine === "builtin" ? undefined : `${Math.ceil(longestOutageMs(service.spec) / 1000)}s`;
  return {
    apiVersion,
    kind: "LayoutSwitch",
    metadata: {
      name: switchName(name, to),
      namespace,
      labels: { [labels.service]: name, [labels.cause]: cause },
      annotations: numbers && { [annotations.numbers]: JSON.stringify(numbers) },
      ownerReferences: ownedBy(service),
    },
    spec: layoutSwitchDefinition.spec.parse({ service: name, unit, to, nodes, reason, timeout }),
  };
}
