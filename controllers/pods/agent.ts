import type { V1Affinity, V1Container, V1EnvVar, V1PodSpec } from "@kubernetes/client-node";
import { durationMs, quantityValue } from "../../src/api/fields.js";
import { deviceResourceOf, type GPUPool } from "../../src/api/gpu-pool.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { type MoEServiceSpec, startTimeoutMs } from "../../src/api/moe-service-spec.js";
import type { Desired, PodTemplate } from "../../src/kube/objects.js";
import { findAccelerator } from "../../src/planner/accelerators.js";
import type { AgentConfigInput } from "../../src/protocol/agent-config.js";
import {
  type ExternalSettings,
  engineVersions,
  externalStrategies,
  installedCommand,
} from "../../src/protocol/engine-settings.js";
import { envVars } from "../../src/protocol/environment.js";
import { at } from "../../src/support/collections.js";
import type { Platform } from "../platform.js";
import {
  type AgentPlace,
  agentName,
  annotations,
  childLabels,
  hashOf,
  labels,
  refOf,
  secretName,
} from "../shared/names.js";
import {
  commonEnv,
  completeTemplate,
  modelVolume,
  moeshiftContainer,
  ownedPod,
  portAndProbes,
  secretEnv,
  volumeOf,
} from "./template.js";

const platforms: Record<string, ExternalSettings["platform"]> = {
  cpu: "cpu",
  "amd.com/gpu": "rocm",
  "nvidia.com/gpu": "cuda",
};

const agentMount = { name: "moeshift", mountPath: "/opt/moeshift" };
const homeMount = { name: "engine-home", mountPath: "/home/engine" };

export function unitSecretKey(unit: number): string {
  return `unit-${unit}`;
}

/** The hash of all that configures an agent pod. Agent pods are replaced when it changes. */
export function agentRevision({ servers }: Platform, { spec }: MoEService, pool: GPUPool): string {
  const { model, engine, env, image, builtin, podTemplate } = spec;
  const { devicesPerNode, memoryPerDevice, tolerations } = pool.spec;
  const devices = { devicesPerNode, memoryPerDevice, tolerations, resource: deviceResourceOf(pool.spec) };
  const external = engine === "builtin" ? undefined : externalSettings(engine, spec, pool);
  // The field names are hashed too, so renaming one would replace every agent at the next upgrade.
  return hashOf({ outside: external, model, engine, env, image, builtin, podTemplate, devices, nats: servers?.nats });
}

/** The pod of one agent, pinned to its node. Its settings are passed as JSON in an environment variable. */
export function agentPod(platform: Platform, service: MoEService, pool: GPUPool, place: AgentPlace): Desired<"Pod"> {
  const { metadata, spec } = service;
  const { unit, slot, node } = place;
  const model = modelVolume(platform, spec.model, "weights", spec.env);
  const config: AgentConfigInput = {
    service: refOf(metadata),
    unit,
    node: slot,
    host: node,
    devices: pool.spec.devicesPerNode,
    modelPath: model.path,
    claimPaths: model.claimPaths,
    volumePath: platform.volumePath ?? volumeOf(model, spec.podTemplate),
    port: platform.agentPort,
    engine: engineSettings(service, pool),
  };
  const resource = deviceResourceOf(pool.spec);
  const devices = { [resource]: String(pool.spec.devicesPerNode) };
  const userEnv = (spec.env ?? []) as V1EnvVar[];
  const container: V1Container = {
    ...moeshiftContainer(platform, "agent", ["agent"]),
    ...(spec.image && { image: spec.image }),
    ...portAndProbes(platform.agentPort),
    env: [
      ...userEnv,
      ...commonEnv(metadata, config),
      ...secretEnv(envVars.unitSecret, { name: secretName(metadata), key: unitSecretKey(unit) }),
    ],
    // A CPU limit would throttle one rank in mid-step, and the others with it.
    resources: { requests: devices, limits: resource === "cpu" ? undefined : devices },
    volumeMounts: [...model.mounts, { name: "shm", mountPath: "/dev/shm" }],
  };
  const ours: PodTemplate = {
    metadata: {
      labels: { ...childLabels(metadata, "agent"), [labels.unit]: String(unit), [labels.slot]: String(slot) },
      annotations: { [annotations.revision]: agentRevision(platform, service, pool), [annotations.node]: node },
    },
    spec: inExternalEngineImage(platform, spec, pool, {
      affinity: onNode(node),
      tolerations: pool.spec.tolerations,
      initContainers: model.initContainers,
      containers: [container],
      volumes: [...model.volumes, { name: "shm", emptyDir: { medium: "Memory" } }],
    }),
  };
  return ownedPod(service, agentName(metadata, place), completeTemplate(platform, ours, spec.podTemplate));
}

function engineSettings({ spec }: MoEService, pool: GPUPool): AgentConfigInput["engine"] {
  if (spec.engine !== "builtin") return externalSettings(spec.engine, spec, pool);
  const { collectiveTimeout, ...settings } = spec.builtin ?? {};
  const memory = pool.spec.memoryPerDevice;
  return {
    name: "builtin",
    ...settings,
    collectiveTimeoutMs: collectiveTimeout ? Math.max(1, Math.round(durationMs(collectiveTimeout))) : undefined,
    memoryBytesPerDevice: memory ? Math.floor(quantityValue(memory)) : undefined,
  };
}

/** Pins a pod to a node. Unlike `nodeName`, this still lets the scheduler check taints, volumes and free devices. */
export function onNode(node: string): V1Affinity {
  const nodeSelectorTerms = [{ matchFields: [{ key: "metadata.name", operator: "In", values: [node] }] }];
  return { nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms } } };
}

export function externalSettings(
  name: ExternalSettings["name"],
  spec: MoEServiceSpec,
  pool: GPUPool,
): Partial<ExternalSettings> & Pick<ExternalSettings, "name"> {
  return {
    name,
    args: spec.engineArgs,
    layoutArgs: spec.layoutArgs,
    platform: platformOf(pool),
    strategy: externalStrategies.find((strategy) => strategy === spec.switchStrategy),
    ...(spec.switchStrategy === "reshard" && { deviceBytes: deviceBytesOf(pool) }),
    startTimeoutMs: startTimeoutMs(spec),
  };
}

/** A pool may count its devices under any resource name, so the platform is taken mainly from the accelerator. */
function platformOf({ spec }: GPUPool): ExternalSettings["platform"] {
  if (/^(amd|radeon|instinct)/i.test(spec.accelerator) || spec.deviceResource?.startsWith("amd.com/")) return "rocm";
  return platforms[deviceResourceOf({ ...spec, deviceResource: undefined })] ?? "other";
}

/** Each engine publishes an image for each kind of device. */
function officialImage(engine: ExternalSettings["name"], pool: GPUPool): string {
  const platform = platformOf(pool);
  if (engine === "vllm") {
    const name = { cuda: "vllm-openai", rocm: "vllm-openai-rocm", cpu: "vllm-openai-cpu", other: "vllm-tpu" }[platform];
    return `vllm/${name}:v${engineVersions.vllm}`;
  }
  const rocm = `-rocm10-${/MI35\d/i.test(pool.spec.accelerator) ? "mi35x" : "mi30x"}`;
  return `lmsysorg/sglang:v${engineVersions.sglang}${{ cuda: "", rocm, cpu: "-xeon", other: "" }[platform]}`;
}

function deviceBytesOf({ spec: { memoryPerDevice, accelerator } }: GPUPool): number | undefined {
  return memoryPerDevice ? quantityValue(memoryPerDevice) : findAccelerator(accelerator)?.memoryBytes;
}

/** Runs the agent in the image of vLLM or SGLang, into which an init container copies it. Local mode has no images. */
function inExternalEngineImage(
  platform: Platform,
  { engine, image }: MoEServiceSpec,
  pool: GPUPool,
  pod: V1PodSpec,
): V1PodSpec {
  if (engine === "builtin" || !platform.image.image) return pod;
  const install: V1Container = {
    ...moeshiftContainer(platform, "install-agent", ["install-agent", agentMount.mountPath]),
    volumeMounts: [agentMount],
  };
  const agent = at(pod.containers, 0);
  // The pod's user is not in the image's /etc/passwd, and the engines need a name and a home for compiled kernels.
  const user = [
    { name: "HOME", value: homeMount.mountPath },
    { name: "USER", value: "moeshift" },
  ].filter(({ name }) => !agent.env?.some((variable) => variable.name === name));
  return {
    ...pod,
    // This makes the pause container process 1, and it reaps the workers that a dead engine leaves.
    shareProcessNamespace: true,
    initContainers: [install, ...(pod.initContainers ?? [])],
    containers: [
      {
        ...agent,
        image: image ?? officialImage(engine, pool),
        imagePullPolicy: undefined,
        command: installedCommand(agentMount.mountPath),
        env: [...user, ...(agent.env ?? [])],
        volumeMounts: [...(agent.volumeMounts ?? []), { ...agentMount, readOnly: true }, homeMount],
      },
    ],
    volumes: [...(pod.volumes ?? []), ...[agentMount, homeMount].map(({ name }) => ({ name, emptyDir: {} }))],
  };
}
