import { posix } from "node:path";
import type { V1Container, V1EnvVar } from "@kubernetes/client-node";
import { quantityValue } from "../../src/api/fields.js";
import type { GPUPool } from "../../src/api/gpu-pool.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { rewardTokenEnvVar, type TrainerConfig, type TrainingJob } from "../../src/api/training-job.js";
import { type Desired, managedBy, ownerReferencesTo } from "../../src/kube/objects.js";
import { envVars } from "../../src/protocol/environment.js";
import { gatewayEnvVars } from "../../src/protocol/gateway-config.js";
import { at } from "../../src/support/collections.js";
import type { Platform } from "../platform.js";
import { labels, refOf, secretName } from "../shared/names.js";
import { onNode, unitSecretKey } from "./agent.js";
import {
  basePodSpec,
  modelVolume,
  moeshiftContainer,
  roleVariables,
  secretVariable,
  withOverrides,
} from "./template.js";

export function trainerName({ metadata }: TrainingJob, attempt: number, node: number): string {
  return `${metadata.name}-trainer-${attempt}-${node}`;
}

/** The pods of one attempt. */
export interface Gang {
  service: MoEService;
  pool: GPUPool;
  attempt: number;
  nodes: string[];
}

export function trainerPod(platform: Platform, job: TrainingJob, gang: Gang, node: number): Desired<"Pod"> {
  const { service, pool, attempt, nodes } = gang;
  const { podTemplate, ...spec } = job.spec;
  const { prompts, checkpoints } = spec;
  const { model } = service.spec;
  // One claim gets one volume, so a model on a claim is mounted as the other claims are.
  const claims = [
    ...new Set([prompts.claimName, checkpoints.claimName, model.claimName].flatMap((claim) => claim ?? [])),
  ];
  const mounted = ({ path = "", claimName }: { path?: string; claimName?: string }): string =>
    claimName ? posix.join("/mnt/claims", claimName, path) : path;
  const download = model.hub && modelVolume(platform, model, "weights");
  const lastWords = platform.terminationMessagePath?.(job);
  const { memoryPerDevice, devicesPerNode, tolerations } = pool.spec;
  const config: TrainerConfig = {
    service: refOf(service.metadata),
    job: { name: job.metadata.name, uid: job.metadata.uid, attempt },
    spec: {
      ...spec,
      prompts: { ...prompts, path: mounted(prompts) },
      checkpoints: { ...checkpoints, path: mounted(checkpoints) },
    },
    node,
    nodes: nodes.length,
    devices: devicesPerNode,
    memoryBytesPerDevice: memoryPerDevice ? quantityValue(memoryPerDevice) : undefined,
    modelPath: download?.path ?? mounted(model),
    servedModelPath: modelVolume(platform, model, "weights").path,
    servedCheckpointsPath: servedPath(platform, job, service),
    claimPaths: claims.map((claimName) => mounted({ claimName })),
    gatewayUrl: platform.gateway(service).url,
    terminationMessagePath: lastWords ? `${lastWords}-${attempt}-${node}` : "/dev/termination-log",
  };
  const unitSecret = { name: secretName(service.metadata), key: unitSecretKey(0), optional: true };
  const container: V1Container = {
    ...moeshiftContainer(platform, "trainer", ["trainer"]),
    terminationMessagePath: config.terminationMessagePath,
    env: [
      ...roleVariables(service.metadata, config),
      { name: envVars.unitSecret, valueFrom: { secretKeyRef: unitSecret } },
      ...secretVariable(gatewayEnvVars.controlKeys, service.spec.gateway.controlKeySecret),
      ...secretVariable(rewardTokenEnvVar, spec.reward.http?.tokenSecret),
    ],
    resources: { requests: { cpu: String(devicesPerNode) } },
    volumeMounts: [
      ...(download?.mounts ?? []),
      ...claims.map((claimName, index) => ({
        name: `data-${index}`,
        mountPath: mounted({ claimName }),
        readOnly: claimName !== checkpoints.claimName,
      })),
    ],
  };
  const template = withOverrides(
    {
      metadata: { labels: { ...managedBy, [labels.component]: "trainer", [labels.trainingJob]: job.metadata.name } },
      spec: {
        ...basePodSpec(platform),
        affinity: onNode(at(nodes, node)),
        tolerations,
        // A download goes through the same proxy or mirror as the service's.
        initContainers: download?.initContainers?.map((init) => ({
          ...init,
          env: [...((service.spec.env ?? []) as V1EnvVar[]), ...(init.env ?? [])],
        })),
        containers: [container],
        volumes: [
          ...(download?.volumes ?? []),
          ...claims.map((claimName, index) => ({ name: `data-${index}`, persistentVolumeClaim: { claimName } })),
        ],
      },
    },
    podTemplate,
  );
  const { namespace } = job.metadata;
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: {
      ...template.metadata,
      name: trainerName(job, attempt, node),
      namespace,
      ownerReferences: ownerReferencesTo(job),
    },
    spec: { ...template.spec, restartPolicy: "Never" },
  };
}

/** Agents see the checkpoints if those are on the model's claim, or, in local mode, on the one machine. */
export function servedPath(
  platform: Platform,
  { spec: { checkpoints } }: TrainingJob,
  service: MoEService,
): string | undefined {
  if (platform.volumePath) return checkpoints.path;
  const shared = checkpoints.claimName !== undefined && checkpoints.claimName === service.spec.model.claimName;
  return shared ? modelVolume(platform, checkpoints, "weights").path : undefined;
}
