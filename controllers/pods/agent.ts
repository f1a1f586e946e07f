import type { V1Affinity, V1Container, V1EnvVar } from "@kubernetes/client-node";
import { deviceResourceOf, type GPUPool } from "../../src/api/gpu-pool.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { durationMs, quantityValue } from "../../src/api/values.js";
import { type Draft, ownedBy } from "../../src/kube/objects.js";
import type { AgentConfigInput } from "../../src/protocol/agent-config.js";
import { variables } from "../../src/protocol/environment.js";
import type { Platform } from "../platform.js";
import { agentName, annotations, childLabels, digest, labels, refOf, secretName } from "../shared/names.js";
import { modelVolume, volumeOf } from "./model-volume.js";
import { inEngineImage, outsideSettings } from "./outside-engine.js";
import { basePodSpec, httpParts, moeshiftContainer, roleVariables, secretVariable, withOverrides } from "./template.js";

export interface AgentPlace {
  unit: number;
  slot: number;
  node: string;
}

export function unitSecretKey(unit: number): string {
  return `unit-${unit}`;
}

/** Agent pods are replaced when this changes. */
export function agentRevision({ servers }: Platform, { spec }: MoEService, pool: GPUPool): string {
  const { model, engine, env, image, builtin, podTemplate } = spec;
  const { devicesPerNode, memoryPerDevice, tolerations } = pool.spec;
  const devices = { devicesPerNode, memoryPerDevice, tolerations, resource: deviceResourceOf(pool.spec) };
  const outside = engine === "builtin" ? undefined : outsideSettings(engine, spec, pool);
  return digest({ outside, model, engine, env, image, builtin, podTemplate, devices, nats: servers?.nats });
}

export function agentPod(platform: Platform, service: MoEService, pool: GPUPool, place: AgentPlace): Draft<"Pod"> {
  const { metadata, spec } = service;
  const { unit, slot, node } = place;
  const model = modelVolume(platform, spec.model, "weights");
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
  const userVariables = (spec.env ?? []) as V1EnvVar[];
  const container: V1Container = {
    ...moeshiftContainer(platform, "agent", ["agent"]),
    ...(spec.image && { image: spec.image }),
    ...httpParts(platform.agentPort),
    env: [
      ...userVariables,
      ...roleVariables(metadata, config),
      ...secretVariable(variables.unitSecret, { name: secretName(metadata), key: unitSecretKey(unit) }),
    ],
    // A CPU limit would throttle one rank in mid-step, and the others with it.
    resources: { requests: devices, limits: resource === "cpu" ? undefined : devices },
    volumeMounts: [...model.mounts, { name: "shm", mountPath: "/dev/shm" }],
  };
  const template = withOverrides(
    {
      metadata: {
        labels: { ...childLabels(metadata, "agent"), [labels.unit]: String(unit), [labels.slot]: String(slot) },
        annotations: { [annotations.revision]: agentRevision(platform, service, pool), [annotations.node]: node },
      },
      spec: inEngineImage(platform, spec, pool, {
        ...basePodSpec(platform),
        affinity: onNode(node),
        tolerations: pool.spec.tolerations,
        // A download goes through the same proxy or mirror as the engine.
        initContainers: model.initContainers?.map((init) => ({
          ...init,
          env: [...userVariables, ...(init.env ?? [])],
        })),
        containers: [container],
        volumes: [...model.volumes, { name: "shm", emptyDir: { medium: "Memory" } }],
      }),
    },
    spec.podTemplate,
  );
  const name = agentName(metadata, unit, slot, node);
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { ...template.metadata, name, namespace: metadata.namespace, ownerReferences: ownedBy(service) },
    spec: template.spec,
  };
}

function engineSettings({ spec }: MoEService, pool: GPUPool): AgentConfigInput["engine"] {
  if (spec.engine !== "builtin") return outsideSettings(spec.engine, spec, pool);
  const { collectiveTimeout, ...settings } = spec.builtin ?? {};
  const memory = pool.spec.memoryPerDevice;
  return {
    name: "builtin",
    ...settings,
    collectiveTimeoutMs: collectiveTimeout ? Math.max(1, Math.round(durationMs(collectiveTimeout))) : undefined,
    memoryBytesPerDevice: memory ? Math.floor(quantityValue(memory)) : undefined,
  };
}

/** Unlike `nodeName`, this leaves the scheduler to check taints, volumes and free devices. */
export function onNode(node: string): V1Affinity {
  const nodeSelectorTerms = [{ matchFields: [{ key: "metadata.name", operator: "In", values: [node] }] }];
  return { nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms } } };
}
