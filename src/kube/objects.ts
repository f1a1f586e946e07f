import type { V1DeploymentStrategy, V1PodSpec, V1ServiceSpec, V1Taint } from "@kubernetes/client-node";
import type { Resources } from "../api/kinds.js";
import type { DesiredMeta, ObjectMeta, OwnerReference, Resource } from "../api/meta.js";

/** Every Pod, Deployment, Service, Secret and PodDisruptionBudget of ours has this label. No others are cached. */
export const managedBy = { "app.kubernetes.io/managed-by": "moeshift" } as const;

export interface PodTemplate {
  metadata: Pick<DesiredMeta, "labels" | "annotations">;
  spec: V1PodSpec;
}

export interface CoreCondition {
  type: string;
  status: string;
  reason?: string;
  message?: string;
}

export interface ContainerState {
  running?: object;
  waiting?: { reason?: string; message?: string };
  terminated?: { exitCode: number; reason?: string; message?: string };
}

export interface ContainerStatus {
  name: string;
  restartCount: number;
  state?: ContainerState;
  lastState?: ContainerState;
}

export interface PodStatus {
  phase?: "Pending" | "Running" | "Succeeded" | "Failed" | "Unknown";
  message?: string;
  conditions?: CoreCondition[];
  initContainerStatuses?: ContainerStatus[];
  containerStatuses?: ContainerStatus[];
}

interface Selector {
  matchLabels: Record<string, string>;
}

export type Pod = Resource<"Pod", V1PodSpec, PodStatus>;

export type Node = Resource<
  "Node",
  { unschedulable?: boolean; taints?: Pick<V1Taint, "key" | "value" | "effect">[] },
  { allocatable?: Record<string, string>; conditions?: CoreCondition[] }
>;

export type Deployment = Resource<
  "Deployment",
  { replicas: number; selector: Selector; template: PodTemplate; strategy?: V1DeploymentStrategy },
  { observedGeneration?: number; replicas?: number; updatedReplicas?: number; readyReplicas?: number }
>;

export type Service = Resource<"Service", V1ServiceSpec, object>;

export type PodDisruptionBudget = Resource<
  "PodDisruptionBudget",
  { selector: Selector; minAvailable?: number; maxUnavailable?: number; unhealthyPodEvictionPolicy?: string },
  object
>;

export interface Secret {
  apiVersion: string;
  kind: "Secret";
  metadata: ObjectMeta;
  /** Values are base64. */
  data?: Record<string, string>;
}

/** The kinds that controllers see, with just the fields that they use. */
export interface ObjectsByKind extends Resources {
  Node: Node;
  Pod: Pod;
  Deployment: Deployment;
  Service: Service;
  Secret: Secret;
  PodDisruptionBudget: PodDisruptionBudget;
}

export type Kind = keyof ObjectsByKind;
export type KubeObject = ObjectsByKind[Kind];

/** An object as it is sent to `create` or `apply`, without the fields that the server sets. */
export type Desired<K extends Kind = Kind> = {
  [Each in K]: Omit<ObjectsByKind[Each], "kind" | "metadata" | "status"> & { kind: Each; metadata: DesiredMeta };
}[K];

export interface ObjectKey {
  /** This is absent for GPUPools and Nodes, which are cluster-scoped. */
  namespace?: string;
  name: string;
}

export function keyString({ namespace, name }: ObjectKey): string {
  return namespace ? `${namespace}/${name}` : name;
}

export function ownerReferencesTo({ apiVersion, kind, metadata }: KubeObject): OwnerReference[] {
  return [{ apiVersion, kind, name: metadata.name, uid: metadata.uid, controller: true }];
}

export function isOwnedBy(object: KubeObject, owner: KubeObject): boolean {
  return object.metadata.ownerReferences?.some(({ uid }) => uid === owner.metadata.uid) ?? false;
}

export function hasLabels({ metadata }: KubeObject, labels: Record<string, string> = {}): boolean {
  return Object.entries(labels).every(([name, value]) => metadata.labels?.[name] === value);
}

export function isPodReady({ metadata, status }: Pod): boolean {
  const ready = status?.conditions?.some(({ type, status }) => type === "Ready" && status === "True");
  return ready === true && !metadata.deletionTimestamp;
}
