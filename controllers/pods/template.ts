import { posix } from "node:path";
import type { V1Container, V1EnvVar, V1PodSpec, V1Probe, V1Volume, V1VolumeMount } from "@kubernetes/client-node";
import { z } from "zod";
import type { ModelSource } from "../../src/api/moe-service-spec.js";
import {
  type Desired,
  type KubeObject,
  type ObjectKey,
  ownerReferencesTo,
  type PodTemplate,
} from "../../src/kube/objects.js";
import { envVars } from "../../src/protocol/environment.js";
import { isRecord } from "../../src/support/collections.js";
import type { Platform } from "../platform.js";
import type { Job } from "../shared/jobs.js";
import { secretName } from "../shared/names.js";

const imageUser = 65532;
const modelMountPath = "/mnt/model";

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

function basePodSpec(platform: Platform): Omit<V1PodSpec, "containers"> {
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

export function secretEnv(name: string, from: { name: string; key: string } | undefined): V1EnvVar[] {
  return from ? [{ name, valueFrom: { secretKeyRef: from } }] : [];
}

/** Passes on those of the named variables that the service's Secret holds. */
export function credentialEnv(service: ObjectKey, names: string[]): V1EnvVar[] {
  return names.map((name) => ({
    name,
    valueFrom: { secretKeyRef: { name: secretName(service), key: name, optional: true } },
  }));
}

/** The variables that every moeshift pod needs: its settings, its own address and its NATS credentials. */
export function commonEnv(service: ObjectKey, config: object): V1EnvVar[] {
  const { natsUrl, natsToken, natsCredentials, natsCa } = envVars;
  return [
    // Kubernetes would expand a `$(NAME)` in the value.
    { name: envVars.config, value: JSON.stringify(config).replaceAll("$", "\\u0024") },
    { name: envVars.podIp, valueFrom: { fieldRef: { fieldPath: "status.podIP" } } },
    ...credentialEnv(service, [natsUrl, natsToken, natsCredentials, natsCa]),
  ];
}

/** The port and probes of a container that serves HTTP. With port 0 there is no address to probe. */
export function portAndProbes(port: number): Partial<V1Container> {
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

/**
 * Completes a template with the settings that all our pods share, and merges the user's `overrides` into it. Our labels
 * win, since controllers and selectors find pods by them.
 */
export function completeTemplate(platform: Platform, template: PodTemplate, overrides: object = {}): PodTemplate {
  const ours = { ...template, spec: { ...basePodSpec(platform), ...template.spec } };
  const { metadata, spec } = merge(ours, overrides) as PodTemplate;
  return {
    metadata: {
      labels: { ...metadata.labels, ...template.metadata.labels },
      annotations: { ...metadata.annotations, ...template.metadata.annotations },
    },
    spec,
  };
}

/** A pod that `owner` controls. */
export function ownedPod(owner: KubeObject, name: string, { metadata, spec }: PodTemplate): Desired<"Pod"> {
  const identity = { name, namespace: owner.metadata.namespace, ownerReferences: ownerReferencesTo(owner) };
  return { apiVersion: "v1", kind: "Pod", metadata: { ...metadata, ...identity }, spec };
}

/** A job's pod. The kubelet never restarts it, because the job's reconciler counts failures and replaces it. */
export function jobPod(platform: Platform, job: Job, name: string, template: PodTemplate): Desired<"Pod"> {
  const { metadata, spec } = completeTemplate(platform, template, job.spec.podTemplate);
  return ownedPod(job, name, { metadata, spec: { ...spec, restartPolicy: "Never" } });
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

interface ModelVolume {
  /** The model's folder, as the container sees it. */
  path: string;
  /** Where its claim is mounted, if it is on one. */
  claimPaths?: string[];
  volumes: V1Volume[];
  mounts: V1VolumeMount[];
  initContainers?: V1Container[];
}

/** The volumes and init container by which a pod sees the model, or only its tokenizer and configuration. */
export function modelVolume(
  platform: Platform,
  model: ModelSource,
  needs: "weights" | "tokenizer",
  userEnv: object[] = [],
): ModelVolume {
  const { path = "", claimName, hub } = model;
  const mount = { name: "model", mountPath: modelMountPath };
  const mounts = [{ ...mount, readOnly: true }];
  if (claimName) {
    const volumes = [{ name: mount.name, persistentVolumeClaim: { claimName, readOnly: true } }];
    return { path: posix.join(modelMountPath, path), claimPaths: [modelMountPath], volumes, mounts };
  }
  if (!hub) return { path, volumes: [], mounts: [] };
  const args = ["download", hub.repository, "--revision", hub.revision, "--to", modelMountPath];
  const download: V1Container = {
    ...moeshiftContainer(platform, "download", needs === "tokenizer" ? [...args, "--tokenizer-only"] : args),
    // The service's variables send the download through the same proxy or mirror as the engine.
    env: [...(userEnv as V1EnvVar[]), ...secretEnv("HF_TOKEN", hub.tokenSecret)],
    volumeMounts: [mount],
  };
  return { path: modelMountPath, volumes: [{ name: mount.name, emptyDir: {} }], mounts, initContainers: [download] };
}

const mountsSchema = z.object({
  spec: z.object({
    containers: z.array(z.object({ volumeMounts: z.array(z.object({ mountPath: z.string() })).default([]) })),
  }),
});

/** The innermost mount that holds the model, counting those of `overrides`. Without one, the model's own folder. */
export function volumeOf({ path, mounts }: ModelVolume, overrides: unknown): string {
  const added = mountsSchema.safeParse(overrides).data?.spec.containers.flatMap(({ volumeMounts }) => volumeMounts);
  const holders = [...mounts, ...(added ?? [])]
    .map((mount) => mount.mountPath)
    .filter((folder) => posix.relative(folder, path).split("/")[0] !== "..");
  return holders.sort((a, b) => b.length - a.length)[0] ?? path;
}

interface ClaimVolumes {
  /** Where the container sees a file. */
  pathOf(file: ClaimFile): string;
  volumes: V1Volume[];
  mounts: V1VolumeMount[];
}

type ClaimFile = { path?: string; claimName?: string };

/** Mounts the claims of a job's files under `root`, each once: the kubelet cannot mount a claim under two names. */
export function claimVolumes(root: string, files: (ClaimFile | undefined)[], writable: ClaimFile): ClaimVolumes {
  const claims = [...new Set(files.flatMap((file) => file?.claimName ?? []))];
  return {
    pathOf: ({ path = "", claimName }) => (claimName ? posix.join(root, claimName, path) : path),
    volumes: claims.map((claimName, index) => ({ name: `data-${index}`, persistentVolumeClaim: { claimName } })),
    mounts: claims.map((claimName, index) => ({
      name: `data-${index}`,
      mountPath: posix.join(root, claimName),
      readOnly: claimName !== writable.claimName,
    })),
  };
}
