import type { V1Container, V1EnvVar, V1PodSpec, V1Probe } from "@kubernetes/client-node";
import { isRecord } from "../../src/api/values.js";
import type { ObjectKey, PodTemplate } from "../../src/kube/objects.js";
import { variables } from "../../src/protocol/environment.js";
import type { Platform } from "../platform.js";
import { secretName } from "../shared/names.js";

const imageUser = 65532;

/** A container that runs `moeshift ARGS` at the restricted Pod Security level. */
export function moeshiftContainer(platform: Platform, name: string, args: string[]): V1Container {
  return {
    name,
    image: platform.image.image,
    imagePullPolicy: platform.image.imagePullPolicy,
    command: platform.command,
    args,
    terminationMessagePolicy: "FallbackToLogsOnError",
    securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ["ALL"] } },
  };
}

export function basePodSpec(platform: Platform): Omit<V1PodSpec, "containers"> {
  return {
    automountServiceAccountToken: false,
    enableServiceLinks: false,
    imagePullSecrets: platform.image.pullSecrets?.map((name) => ({ name })),
    securityContext: {
      runAsNonRoot: true,
      runAsUser: imageUser,
      fsGroup: imageUser,
      fsGroupChangePolicy: "OnRootMismatch",
      seccompProfile: { type: "RuntimeDefault" },
    },
  };
}

export function secretVariable(name: string, from: { name: string; key: string } | undefined): V1EnvVar[] {
  return from ? [{ name, valueFrom: { secretKeyRef: from } }] : [];
}

/** Those of the named variables that the service's Secret holds. */
export function credentialVariables(service: ObjectKey, names: string[]): V1EnvVar[] {
  return names.map((name) => ({
    name,
    valueFrom: { secretKeyRef: { name: secretName(service), key: name, optional: true } },
  }));
}

/** What every role needs: its settings, its address and a way to NATS. */
export function roleVariables(service: ObjectKey, config: object): V1EnvVar[] {
  const { natsUrl, natsToken, natsCredentials, natsCa } = variables;
  return [
    // Kubernetes would expand a `$(NAME)` in the value.
    { name: variables.config, value: JSON.stringify(config).replaceAll("$", "\\u0024") },
    { name: variables.podIp, valueFrom: { fieldRef: { fieldPath: "status.podIP" } } },
    ...credentialVariables(service, [natsUrl, natsToken, natsCredentials, natsCa]),
  ];
}

/** The port and probes of a role that serves HTTP. With port 0 there is no address to probe. */
export function httpParts(port: number): Partial<V1Container> {
  if (port === 0) return {};
  const probe = (path: string, periodSeconds: number, failureThreshold: number): V1Probe => ({
    httpGet: { path, port },
    periodSeconds,
    failureThreshold,
    timeoutSeconds: 5,
  });
  return {
    ports: [{ name: "http", containerPort: port }],
    readinessProbe: probe("/readyz", 2, 3),
    livenessProbe: probe("/healthz", 10, 12),
  };
}

/** Lays a user's template over ours. Our labels win, since controllers and selectors find pods by them. */
export function withOverrides(template: PodTemplate, overrides: object = {}): PodTemplate {
  const { metadata, spec } = merge(template, overrides) as PodTemplate;
  return {
    metadata: {
      labels: { ...metadata.labels, ...template.metadata.labels },
      annotations: { ...metadata.annotations, ...template.metadata.annotations },
    },
    spec,
  };
}

/** Objects merge by field, and lists of named things by name. Anything else is replaced. */
function merge(base: unknown, override: unknown): unknown {
  if (isRecord(base) && isRecord(override)) {
    const fields = Object.entries(override).map(([field, value]) => [field, merge(base[field], value)]);
    return { ...base, ...Object.fromEntries(fields) };
  }
  if (isNamedList(base) && isNamedList(override)) {
    const merged = base.map((item) => merge(item, override.find(({ name }) => name === item.name) ?? {}));
    return [...merged, ...override.filter(({ name }) => !base.some((item) => item.name === name))];
  }
  return override ?? base;
}

function isNamedList(value: unknown): value is { name: string }[] {
  return Array.isArray(value) && value.every((item) => isRecord(item) && typeof item.name === "string");
}
