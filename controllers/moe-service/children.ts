import { randomBytes } from "node:crypto";
import { isRecord } from "../../src/api/fields.js";
import { conditionOf } from "../../src/api/meta.js";
import { heldNodes, type MoEService } from "../../src/api/moe-service.js";
import { RejectedError } from "../../src/kube/client.js";
import { type Desired, isOwnedBy, managedBy, ownerReferencesTo } from "../../src/kube/objects.js";
import { envVars } from "../../src/protocol/environment.js";
import { range } from "../../src/support/collections.js";
import { unitSecretKey } from "../pods/agent.js";
import { gatewayDeployment } from "../pods/gateway.js";
import type { ControllerContext } from "../shared/context.js";
import { annotations, childLabels, labels, secretName } from "../shared/names.js";

export const childKinds = ["Secret", "Deployment", "Service", "PodDisruptionBudget"] as const;
type Child = Desired<(typeof childKinds)[number]>;

/** What the agents' pods need before they can start. */
export async function applySecret(context: ControllerContext, service: MoEService, unitCount: number): Promise<void> {
  const draft = await secret(context, service, unitCount);
  const stored = context.cluster.get("Secret", draft.metadata)?.data ?? {};
  const withdrawn = Object.values(envVars).some((key) => stored[key] && !draft.data?.[key]);
  await applyChild(context, service, draft, withdrawn);
}

/** The gateway, its Service and the disruption budget. */
export async function applyFront(context: ControllerContext, service: MoEService): Promise<void> {
  const { platform } = context;
  const agents = service.status?.units.flatMap(heldNodes).length ?? 0;
  await applyChild(context, service, gatewayDeployment(platform, service));
  await applyChild(context, service, gatewayService(service, platform.gateway(service).port));
  await applyChild(context, service, disruptionBudget(service, agents));
}

/** What is as it should be gets no write. */
async function applyChild(
  { cluster }: ControllerContext,
  service: MoEService,
  draft: Child,
  differs = false,
): Promise<void> {
  const current = cluster.get(draft.kind, draft.metadata);
  if (current && !isOwnedBy(current, service)) {
    throw new RejectedError(`${draft.kind} ${draft.metadata.name} exists, and belongs to something else`);
  }
  if (differs || !current || !covers(current, essence(draft))) await cluster.apply(draft);
}

/** A Deployment is judged by its revision, so that a new operator image alone restarts no gateway. */
function essence(draft: Child): object {
  if (draft.kind !== "Deployment") return draft;
  const revision = draft.metadata.annotations?.[annotations.revision];
  return { metadata: { annotations: { [annotations.revision]: revision } }, spec: { replicas: draft.spec.replicas } };
}

/** Whether `actual` has all that is `wanted`. The server may have added defaults. */
function covers(actual: unknown, wanted: unknown): boolean {
  if (Array.isArray(wanted)) {
    return Array.isArray(actual) && wanted.every((item, index) => covers(actual[index], item));
  }
  // The server leaves out a field that is false.
  if (!isRecord(wanted)) return wanted === undefined || (actual ?? false) === wanted;
  return isRecord(actual) && Object.entries(wanted).every(([field, value]) => covers(actual[field], value));
}

function childMeta(service: MoEService, name: string): Child["metadata"] {
  const { namespace, name: owner } = service.metadata;
  return {
    name,
    namespace,
    labels: { ...managedBy, [labels.service]: owner },
    ownerReferences: ownerReferencesTo(service),
  };
}

async function secret(
  { cluster, platform }: ControllerContext,
  service: MoEService,
  units: number,
): Promise<Desired<"Secret">> {
  const metadata = childMeta(service, secretName(service.metadata));
  const recode = (values: Record<string, string>, from: BufferEncoding, to: BufferEncoding): Record<string, string> =>
    Object.fromEntries(Object.entries(values).map(([key, value]) => [key, Buffer.from(value, from).toString(to)]));
  const current = recode(cluster.get("Secret", metadata)?.data ?? {}, "base64", "utf8");
  const values = { ...(await platform.credentials(service, current)) };
  for (const key of range(units).map(unitSecretKey)) values[key] = current[key] ?? randomBytes(32).toString("hex");
  return { apiVersion: "v1", kind: "Secret", metadata, data: recode(values, "utf8", "base64") };
}

function gatewayService(service: MoEService, port: number): Desired<"Service"> {
  const selector = childLabels(service.metadata, "gateway");
  return {
    apiVersion: "v1",
    kind: "Service",
    metadata: { ...childMeta(service, service.metadata.name), labels: selector },
    spec: {
      selector,
      ports: [{ name: "http", port, targetPort: "http" }],
      // A gateway is unready while no unit serves, and that is just when it must hold requests.
      publishNotReadyAddresses: conditionOf(service, "Available")?.status !== "True",
    },
  };
}

/** One agent at a time may be evicted. Only a whole `minAvailable` works for pods that are not one to a replica. */
function disruptionBudget(service: MoEService, agents: number): Desired<"PodDisruptionBudget"> {
  return {
    apiVersion: "policy/v1",
    kind: "PodDisruptionBudget",
    metadata: childMeta(service, `${service.metadata.name}-agents`),
    spec: {
      selector: { matchLabels: childLabels(service.metadata, "agent") },
      minAvailable: Math.max(0, agents - 1),
      unhealthyPodEvictionPolicy: "AlwaysAllow",
    },
  };
}
