import { posix } from "node:path";
import type { MoEService } from "../../src/api/moe-service.js";
import type { RolloutJob } from "../../src/api/rollout-job.js";
import type { Desired } from "../../src/kube/objects.js";
import { gatewayEnvVars } from "../../src/protocol/gateway-config.js";
import type { RolloutConfigInput } from "../../src/protocol/rollout.js";
import type { Platform } from "../platform.js";
import { childLabels, labels, refOf } from "../shared/names.js";
import { claimVolumes, commonEnv, jobPod, moeshiftContainer, secretEnv } from "./template.js";

const configMapPath = "/etc/prompts";

export function runnerName({ metadata, status }: RolloutJob): string {
  return `${metadata.name}-rollout-${status?.restarts ?? 0}`;
}

export function runnerPod(platform: Platform, job: RolloutJob, service: MoEService): Desired<"Pod"> {
  const { prompts, carryOver, output, stopAfterFraction, samplesPerPrompt, sampling, tier, concurrency } = job.spec;
  const claims = claimVolumes("/mnt", [prompts, carryOver, output], output);
  const { configMap } = prompts ?? {};
  const terminationMessagePath = platform.terminationMessagePath?.(job) ?? "/dev/termination-log";
  const config: RolloutConfigInput = {
    service: refOf(service.metadata),
    jobUid: job.metadata.uid,
    gatewayUrl: platform.gateway(service).url,
    prompts: prompts && {
      path: configMap ? posix.join(configMapPath, configMap.key) : claims.pathOf(prompts),
      format: prompts.format,
      field: prompts.field,
      fieldIsJson: prompts.fieldIsJson,
      maxTokensField: prompts.maxTokensField,
    },
    carryOver: carryOver && { path: claims.pathOf(carryOver) },
    stopAfterFraction,
    output: { path: claims.pathOf(output) },
    claimPaths: claims.mounts.map(({ mountPath }) => mountPath),
    samplesPerPrompt,
    sampling,
    tier,
    concurrency,
    terminationMessagePath,
  };
  const container = {
    ...moeshiftContainer(platform, "rollout", ["rollout"]),
    terminationMessagePath,
    env: [
      ...commonEnv(service.metadata, config),
      ...secretEnv(gatewayEnvVars.apiKeys, service.spec.gateway.apiKeysSecret),
    ],
    resources: { requests: { cpu: "100m", memory: "256Mi" } },
    volumeMounts: [
      ...claims.mounts,
      ...(configMap ? [{ name: "prompts", mountPath: configMapPath, readOnly: true }] : []),
    ],
  };
  return jobPod(platform, job, runnerName(job), {
    metadata: { labels: { ...childLabels(service.metadata, "rollout"), [labels.job]: job.metadata.name } },
    spec: {
      containers: [container],
      volumes: [...claims.volumes, ...(configMap ? [{ name: "prompts", configMap: { name: configMap.name } }] : [])],
    },
  });
}
