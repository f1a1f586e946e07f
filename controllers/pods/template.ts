import { posix } from "node:path";
import type { V1Container, V1EnvVar, V1PodSpec, V1Probe, V1Volume, V1VolumeMount } from "@kubernetes/client-node";
import { z } from "zod";
import { isRecord } from "../../src/api/fields.js";
import type { ModelSource } from "../../src/api/model-source.js";
import type { ObjectKey, PodTemplate } from "../../src/kube/objects.js";
import { envVars } from "../../src/protocol/environment.js";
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
  const { natsUrl, natsToken, natsCredentials, natsCa } = envVars;
  return [
    // Kubernetes would expand a `$(NAME)` in the value.
    { name: envVars.config, value: JSON.stringify(config).replaceAll("$", "\\u0024") },
    { name: envVars.podIp, valueFrom: { fieldRef: { fieldPath: "status.podIP" } } },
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

const mountPath = "/mnt/model";

interface ModelVolume {
  /** The model's folder, as the container sees it. */
  path: string;
  /** Where its claim is mounted, if it is on one. */
  claimPaths?: string[];
  volumes: V1Volume[];
  mounts: V1VolumeMount[];
  initContainers?: V1Container[];
}

/** What a pod needs in order to see the model, or only its tokenizer and configuration. */
export function modelVolume(platform: Platform, model: ModelSource, needs: "weights" | "tokenizer"): ModelVolume {
  const { path = "", claimName, hub } = model;
  const mount = { name: "model", mountPath };
  const mounts = [{ ...mount, readOnly: true }];
  if (claimName) {
    const volumes = [{ name: mount.name, persistentVolumeClaim: { claimName, readOnly: true } }];
    return { path: posix.join(mountPath, path), claimPaths: [mountPath], volumes, mounts };
  }
  if (!hub) return { path, volumes: [], mounts: [] };
  const args = ["download", hub.repository, "--revision", hub.revision, "--to", mountPath];
  const download: V1Container = {
    ...moeshiftContainer(platform, "download", needs === "tokenizer" ? [...args, "--tokenizer-only"] : args),
    env: secretVariable("HF_TOKEN", hub.tokenSecret),
    volumeMounts: [mount],
  };
  return { path: mountPath, volumes: [{ name: mount.name, emptyDir: {} }], mounts, initContainers: [download] };
}

const mountsSchema = z.object({
  spec: z.object({
    containers: z.array(z.object({ volumeMounts: z.array(z.object({ mountPath: z.string() })).default([]) })),
  }),
});

/** The innermost mount that holds the model, be it one of `podTemplate`. A model in the image has only its own folder. */
export function volumeOf({ path, mounts }: ModelVolume, podTemplate: unknown): string {
  const added = mountsSchema.safeParse(podTemplate).data?.spec.containers.flatMap(({ volumeMounts }) => volumeMounts);
  const holders = [...mounts, ...(added ?? [])]
    .map((mount) => mount.mountPath)
    .filter((folder) => posix.relative(folder, path).split("/")[0] !== "..");
  return holders.sort((a, b) => b.length - a.length)[0] ?? path;
}
