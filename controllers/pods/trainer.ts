import type { V1Container } from "@kubernetes/client-node";
import { quantityValue } from "../../src/api/fields.js";
import type { GPUPool } from "../../src/api/gpu-pool.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { rewardTokenEnvVar, type TrainerConfig, type TrainingJob } from "../../src/api/training-job.js";
import { type Desired, managedBy } from "../../src/kube/objects.js";
import { envVars } from "../../src/protocol/environment.js";
import { gatewayEnvVars } from "../../src/protocol/gateway-config.js";
import { at } from "../../src/support/collections.js";
import type { Platform } from "../platform.js";
import { labels, refOf, secretName } from "../shared/names.js";
import { onNode, unitSecretKey } from "./agent.js";
import { claimVolumes, commonEnv, jobPod, modelVolume, moeshiftContainer, secretEnv } from "./template.js";

export function trainerName({ metadata }: TrainingJob, attempt: number, node: number): string {
  return `${metadata.name}-trainer-${attempt}-${node}`;
}

/** The pods of one attempt. */
interface Gang {
  service: MoEService;
  pool: GPUPool;
  attempt: number;
  nodes: string[];
}

export function trainerPod(platform: Platform, job: TrainingJob, gang: Gang, node: number): Desired<"Pod"> {
  const { service, pool, attempt, nodes } = gang;
  const { podTemplate: _, ...spec } = job.spec;
  const { prompts, checkpoints } = spec;
  const { model } = service.spec;
  const claims = claimVolumes("/mnt/claims", [prompts, checkpoints, model], checkpoints);
  const download = model.hub && modelVolume(platform, model, "weights", service.spec.env);
  const messagePath = platform.terminationMessagePath?.(job);
  const { memoryPerDevice, devicesPerNode, tolerations } = pool.spec;
  const config: TrainerConfig = {
    service: refOf(service.metadata),
    job: { name: job.metadata.name, uid: job.metadata.uid, attempt },
    spec: {
      ...spec,
      prompts: { ...prompts, path: claims.pathOf(prompts) },
      checkpoints: { ...checkpoints, path: claims.pathOf(checkpoints) },
    },
    node,
    nodes: nodes.length,
    devices: devicesPerNode,
    memoryBytesPerDevice: memoryPerDevice ? quantityValue(memoryPerDevice) : undefined,
    modelPath: download?.path ?? claims.pathOf(model),
    servedModelPath: modelVolume(platform, model, "weights").path,
    servedCheckpointsPath: servedPath(platform, job, service),
    claimPaths: claims.mounts.map(({ mountPath }) => mountPath),
    gatewayUrl: platform.gateway(service).url,
    terminationMessagePath: messagePath ? `${messagePath}-${attempt}-${node}` : "/dev/termination-log",
  };
  const unitSecret = { name: secretName(service.metadata), key: unitSecretKey(0), optional: true };
  const container: V1Container = {
    ...moeshiftContainer(platform, "trainer", ["trainer"]),
    terminationMessagePath: config.terminationMessagePath,
    env: [
      ...commonEnv(service.metadata, config),
      { name: envVars.unitSecret, valueFrom: { secretKeyRef: unitSecret } },
      ...secretEnv(gatewayEnvVars.controlKeys, service.spec.gateway.controlKeySecret),
      ...secretEnv(rewardTokenEnvVar, spec.reward.http?.tokenSecret),
    ],
    resources: { requests: { cpu: String(devicesPerNode) } },
    volumeMounts: [...(download?.mounts ?? []), ...claims.mounts],
  };
  return jobPod(platform, job, trainerName(job, attempt, node), {
    metadata: { labels: { ...managedBy, [labels.component]: "trainer", [labels.trainingJob]: job.metadata.name } },
    spec: {
      affinity: onNode(at(nodes, node)),
      tolerations,
      initContainers: download?.initContainers,
      containers: [container],
      volumes: [...(download?.volumes ?? []), ...claims.volumes],
    },
  });
}

/** The checkpoints' path as agents see it. They see it only on the model's claim, or in local mode. */
export function servedPath(
  platform: Platform,
  { spec: { checkpoints } }: TrainingJob,
  service: MoEService,
): string | undefined {
  if (platform.volumePath) return checkpoints.path;
  const shared = checkpoints.claimName !== undefined && checkpoints.claimName === service.spec.model.claimName;
  return shared ? modelVolume(platform, checkpoints, "weights").path : undefined;
}
