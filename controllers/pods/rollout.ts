import { posix } from "node:path";
import type { MoEService } from "../../src/api/moe-service.js";
import type { RolloutJob } from "../../src/api/rollout-job.js";
import { type Desired, ownerReferencesTo } from "../../src/kube/objects.js";
import { gatewayEnvVars } from "../../src/protocol/gateway-config.js";
import type { RolloutConfigInput } from "../../src/protocol/rollout.js";
import type { Platform } from "../platform.js";
import { childLabels, labels, refOf } from "../shared/names.js";
import { basePodSpec, moeshiftContainer, roleVariables, secretVariable, withOverrides } from "./template.js";

const configMapPath = "/etc/prompts";

export function runnerName({ metadata, status }: RolloutJob): string {
  return `${metadata.name}-rollout-${status?.restarts ?? 0}`;
}

export function runnerPod(platform: Platform, job: RolloutJob, service: MoEService): Desired<"Pod"> {
  const { prompts, carryOver, output, stopAfterFraction, samplesPerPrompt, sampling, tier, concurrency } = job.spec;
  // One claim gets one volume: the kubelet cannot mount it under two names.
  const claims = [...new Set([prompts, carryOver, output].flatMap((file) => file?.claimName ?? []))];
  const mounted = ({ path = "", claimName }: { path?: string; claimName?: string }): string =>
    claimName ? posix.join("/mnt", claimName, path) : path;
  const { configMap } = prompts ?? {};
  const terminationMessagePath = platform.terminationMessagePath?.(job) ?? "/dev/termination-log";
  const config: RolloutConfigInput = {
    service: refOf(service.metadata),
    jobUid: job.metadata.uid,
    gatewayUrl: platform.gateway(service).url,
    prompts: prompts && {
      path: configMap ? posix.join(configMapPath, configMap.key) : mounted(prompts),
      format: prompts.format,
      field: prompts.field,
      fieldIsJson: prompts.fieldIsJson,
      maxTokensField: prompts.maxTokensField,
    },
    carryOver: carryOver && { path: mounted(carryOver) },
    stopAfterFraction,
    output: { path: mounted(output) },
    claimPaths: claims.map((claimName) => mounted({ claimName })),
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
      ...roleVariables(service.metadata, config),
      ...secretVariable(gatewayEnvVars.apiKeys, service.spec.gateway.apiKeysSecret),
    ],
    resources: { requests: { cpu: "100m", memory: "256Mi" } },
    volumeMounts: [
      ...claims.map((claim, index) => ({
        name: `data-${index}`,
        mountPath: posix.join("/mnt", claim),
        readOnly: claim !== output.claimName,
      })),
      ...(configMap ? [{ name: "prompts", mountPath: configMapPath, readOnly: true }] : []),
    ],
  };
  const template = withOverrides(
    {
      metadata: { labels: { ...childLabels(service.metadata, "rollout"), [labels.job]: job.metadata.name } },
      spec: {
        ...basePodSpec(platform),
        containers: [container],
        volumes: [
          ...claims.map((claimName, index) => ({ name: `data-${index}`, persistentVolumeClaim: { claimName } })),
          ...(configMap ? [{ name: "prompts", configMap: { name: configMap.name } }] : []),
        ],
      },
    },
    job.spec.podTemplate,
  );
  const { namespace } = job.metadata;
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { ...template.metadata, name: runnerName(job), namespace, ownerReferences: ownerReferencesTo(job) },
    spec: { ...template.spec, restartPolicy: "Never" },
  };
}
