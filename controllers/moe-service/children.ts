import { randomBytes } from "node:crypto";
import type { GPUPool } from "../../src/api/gpu-pool.js";
import { type LayoutSwitchSpec, layoutSwitchDefinition } from "../../src/api/layout-switch.js";
import { apiVersion, conditionOf } from "../../src/api/meta.js";
import { heldNodes, type MoEService } from "../../src/api/moe-service.js";
import { longestOutageMs } from "../../src/api/moe-service-spec.js";
import { RejectedError } from "../../src/kube/client.js";
import { type Desired, isOwnedBy, managedBy, ownerReferencesTo } from "../../src/kube/objects.js";
import { envVars } from "../../src/protocol/environment.js";
import { isRecord, range } from "../../src/support/collections.js";
import { agentPod, unitSecretKey } from "../pods/agent.js";
import { gatewayDeployment } from "../pods/gateway.js";
import type { ControllerContext } from "../shared/context.js";
import { agentName, annotations, childLabels, labels, secretName, switchName } from "../shared/names.js";
import { nodeFault } from "../shared/node-allocator.js";

export const childKinds = ["Secret", "Deployment", "Service", "PodDisruptionBudget"] as const;
type Child = Desired<(typeof childKinds)[number]>;

/** Applies the Secret with the service's credentials and each unit's secret, which pods need before they can start. */
export async function applySecret(context: ControllerContext, service: MoEService, unitCount: number): Promise<void> {
  const metadata = childMeta(service, secretName(service.metadata));
  const recode = (values: Record<string, string>, from: BufferEncoding, to: BufferEncoding): Record<string, string> =>
    Object.fromEntries(Object.entries(values).map(([key, value]) => [key, Buffer.from(value, from).toString(to)]));
  const current = recode(context.client.get("Secret", metadata)?.data ?? {}, "base64", "utf8");
  const values = { ...(await context.platform.credentials(service, current)) };
  for (const key of range(unitCount).map(unitSecretKey)) values[key] = current[key] ?? randomBytes(32).toString("hex");
  const withdrawn = Object.values(envVars).some((key) => current[key] && !values[key]);
  const data = recode(values, "utf8", "base64");
  await applyChild(context, service, { apiVersion: "v1", kind: "Secret", metadata, data }, withdrawn);
}

/** Applies the gateway's Deployment and Service, and the agents' PodDisruptionBudget. */
export async function applyGatewayAndBudget(context: ControllerContext, service: MoEService): Promise<void> {
  const { platform } = context;
  const agents = service.status?.units.flatMap(heldNodes).length ?? 0;
  await applyChild(context, service, gatewayDeployment(platform, service));
  await applyChild(context, service, gatewayService(service, platform.gateway(service).port));
  await applyChild(context, service, disruptionBudget(service, agents));
}

/** Gives every node in the stored status its agent pod, and deletes all others. */
export async function syncAgentPods(context: ControllerContext, service: MoEService, pool: GPUPool): Promise<void> {
  const { client, platform, pods } = context;
  const places = new Map(
    (service.status?.units ?? []).flatMap(({ index: unit, nodes, spareNodes = [] }) =>
      [...nodes.entries(), ...spareNodes.entries()].map(
        ([slot, node]) => [agentName(service.metadata, { unit, slot, node }), { unit, slot, node }] as const,
      ),
    ),
  );
  for (const pod of pods.of(service.metadata)) {
    const { name, deletionTimestamp, labels: podLabels } = pod.metadata;
    if (podLabels?.[labels.component] !== "agent") continue;
    const wanted = places.delete(name) && isOwnedBy(pod, service);
    if (!wanted && !deletionTimestamp) await client.delete(pod);
  }
  for (const place of places.values()) {
    const fault = nodeFault(pool.spec, client.get("Node", { name: place.node }));
    if (!fault) await client.create(agentPod(platform, service, pool, place));
  }
}

/** Applies a child object, unless it already matches. */
async function applyChild(
  { client }: ControllerContext,
  service: MoEService,
  desired: Child,
  differs = false,
): Promise<void> {
  const current = client.get(desired.kind, desired.metadata);
  if (current && !isOwnedBy(current, service)) {
    throw new RejectedError(`${desired.kind} ${desired.metadata.name} exists, and belongs to something else`);
  }
  if (differs || !current || !contains(current, comparedFields(desired))) await client.apply(desired);
}

/** A Deployment is compared by revision and replicas, so that a new operator image alone restarts no gateway. */
function comparedFields(desired: Child): object {
  if (desired.kind !== "Deployment") return desired;
  const revision = desired.metadata.annotations?.[annotations.revision];
  return { metadata: { annotations: { [annotations.revision]: revision } }, spec: { replicas: desired.spec.replicas } };
}

/** Whether `actual` has every field of `wanted`. It may have more, since the API server adds defaults. */
function contains(actual: unknown, wanted: unknown): boolean {
  if (Array.isArray(wanted)) {
    return Array.isArray(actual) && wanted.every((item, index) => contains(actual[index], item));
  }
  // The server leaves out a field that is false.
  if (!isRecord(wanted)) return wanted === undefined || (actual ?? false) === wanted;
  return isRecord(actual) && Object.entries(wanted).every(([field, value]) => contains(actual[field], value));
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

/** Lets one agent be evicted at a time. Only an integer `minAvailable` works when pods are not one per replica. */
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

/** What the policy, or a change of the spec, asks a LayoutSwitch to do. */
export interface SwitchRequest extends Pick<LayoutSwitchSpec, "unit" | "to" | "nodes"> {
  /** One word, which becomes the `cause` label. */
  cause: string;
  reason: string;
  numbers?: Record<string, number>;
}

export function desiredSwitch(service: MoEService, request: SwitchRequest): Desired<"LayoutSwitch"> {
  const { unit, to, nodes, cause, reason, numbers } = request;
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
      ownerReferences: ownerReferencesTo(service),
    },
    spec: layoutSwitchDefinition.spec.parse({ service: name, unit, to, nodes, reason, timeout }),
  };
}
