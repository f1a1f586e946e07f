import { definitions, isResourceKind } from "../api/kinds.js";
import { apiVersion } from "../api/meta.js";
import type { ResourceType } from "./api-client.js";
import type { Kind } from "./objects.js";

export interface KindType extends ResourceType {
  namespaced: boolean;
  /** The cluster has others of this kind, and only those with the `managedBy` label are ours. */
  shared: boolean;
}

const builtIn = {
  Node: { apiVersion: "v1", plural: "nodes", namespaced: false, shared: false },
  Pod: { apiVersion: "v1", plural: "pods", namespaced: true, shared: true },
  Service: { apiVersion: "v1", plural: "services", namespaced: true, shared: true },
  Secret: { apiVersion: "v1", plural: "secrets", namespaced: true, shared: true },
  Deployment: { apiVersion: "apps/v1", plural: "deployments", namespaced: true, shared: true },
  PodDisruptionBudget: { apiVersion: "policy/v1", plural: "poddisruptionbudgets", namespaced: true, shared: true },
};

export const kinds = [...Object.keys(definitions), ...Object.keys(builtIn)] as Kind[];

export function typeOf(kind: Kind): KindType {
  if (!isResourceKind(kind)) return builtIn[kind];
  const { plural, scope } = definitions[kind];
  return { apiVersion, plural, namespaced: scope === "Namespaced", shared: false };
}
