import { definitions } from "../api/kinds.js";
import { type Crd, crdOf, digestAnnotation } from "../crdgen/crd.js";
import { type ApiClient, pathOf } from "../kube/api-client.js";

const crds = { apiVersion: "apiextensions.k8s.io/v1", plural: "customresourcedefinitions" };

/** The CRDs that are missing or from another release. The API server drops the fields that an old one lacks. */
export async function staleCrds(api: Pick<ApiClient, "find">): Promise<string[]> {
  const stale: string[] = [];
  for (const { metadata } of Object.values(definitions).map(crdOf)) {
    const installed = await api.find<Crd>(pathOf(crds, undefined, metadata.name));
    const digest = installed?.metadata.annotations?.[digestAnnotation];
    if (digest !== metadata.annotations?.[digestAnnotation]) stale.push(metadata.name);
  }
  return stale;
}
