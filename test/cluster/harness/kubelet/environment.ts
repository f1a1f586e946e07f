import type { V1ConfigMap, V1Container, V1EnvVarSource } from "@kubernetes/client-node";
import { resourcePath } from "../../../../src/kube/rest-client.js";
import { core, type Host, type Pod } from "./host.js";

/** The decoded entries of a Secret or a ConfigMap. */
export async function entriesOf(
  host: Host,
  pod: Pod,
  plural: "secrets" | "configmaps",
  { name, optional }: { name?: string; optional?: boolean },
): Promise<Record<string, string>> {
  const object = await host.api.find<V1ConfigMap>(resourcePath(core(plural), pod.metadata.namespace, name));
  if (!object && !optional) throw new Error(`${plural} "${name}" not found`);
  const decode = (value: string): string => (plural === "secrets" ? Buffer.from(value, "base64").toString() : value);
  return Object.fromEntries(Object.entries(object?.data ?? {}).map(([key, value]) => [key, decode(value)]));
}

/** Expands `$(NAME)` as Kubernetes does: `$$` is a dollar sign, and an unknown name stays as it is. */
export function expand(text: string, variables: Record<string, string>): string {
  return text.replace(/\$\$|\$\(([^)]+)\)/g, (match, name?: string) => (name ? (variables[name] ?? match) : "$"));
}

async function readSource(host: Host, pod: Pod, source: V1EnvVarSource): Promise<string | undefined> {
  if (source.fieldRef) {
    const steps = source.fieldRef.fieldPath.match(/(?<=')[^']+(?=')|[^.['\]]+/g) ?? [];
    return String(steps.reduce<unknown>((value, step) => Reflect.get(Object(value), step), pod) ?? "");
  }
  const reference = source.secretKeyRef ?? source.configMapKeyRef;
  if (!reference) throw new Error(`the test kubelet cannot read ${JSON.stringify(source)}`);
  const value = (await entriesOf(host, pod, source.secretKeyRef ? "secrets" : "configmaps", reference))[reference.key];
  if (value === undefined && !reference.optional) throw new Error(`no key ${reference.key} in ${reference.name}`);
  return value;
}

export async function environmentOf(host: Host, pod: Pod, container: V1Container): Promise<Record<string, string>> {
  const server = new URL(host.api.server);
  const variables: Record<string, string> = {
    PATH: "/opt/image:/usr/sbin:/usr/bin:/sbin:/bin",
    HOME: "/",
    HOSTNAME: pod.metadata.name,
    KUBERNETES_SERVICE_HOST: server.hostname,
    KUBERNETES_SERVICE_PORT: server.port,
  };
  for (const { secretRef, configMapRef, prefix = "" } of container.envFrom ?? []) {
    const entries = await entriesOf(host, pod, secretRef ? "secrets" : "configmaps", secretRef ?? configMapRef ?? {});
    for (const [key, value] of Object.entries(entries)) variables[prefix + key] = value;
  }
  for (const { name, value = "", valueFrom } of container.env ?? []) {
    const resolved = valueFrom ? await readSource(host, pod, valueFrom) : expand(value, variables);
    if (resolved !== undefined) variables[name] = resolved;
  }
  return variables;
}
