import type { V1Container } from "@kubernetes/client-node";
import { durationMs } from "../../src/api/fields.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { longestOutageMs, type MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import { type Desired, ownerReferencesTo, type PodTemplate } from "../../src/kube/objects.js";
import { contextLengthIn } from "../../src/planner/engine-args.js";
import { envVars } from "../../src/protocol/environment.js";
import { type GatewayConfigInput, gatewayEnvVars, type Tier } from "../../src/protocol/gateway-config.js";
import { layouts } from "../../src/protocol/unit.js";
import type { Platform } from "../platform.js";
import { annotations, childLabels, gatewayName, hashOf, refOf } from "../shared/names.js";
import {
  commonEnv,
  completeTemplate,
  credentialEnv,
  modelVolume,
  moeshiftContainer,
  portAndProbes,
  secretEnv,
} from "./template.js";

export function serviceTiers({ tiers = [{ name: "default" }] }: MoEServiceSpec): Tier[] {
  const goalMs = (goal: string | undefined): number | undefined => (goal && durationMs(goal)) || undefined;
  return tiers.map(({ name, timeToFirstToken, timePerToken }) => ({
    name,
    timeToFirstTokenMs: goalMs(timeToFirstToken),
    timePerTokenMs: goalMs(timePerToken),
  }));
}

/** The longest context that the engine's arguments set in any layout. */
function contextLengthOf({ engine, engineArgs = [], layoutArgs }: MoEServiceSpec): number | undefined {
  const lengths = layouts.map((layout) => contextLengthIn([...engineArgs, ...(layoutArgs?.[layout] ?? [])], engine));
  const longest = Math.floor(Math.max(...lengths.map((length) => length ?? 0)));
  return longest > 0 && Number.isSafeInteger(longest) ? longest : undefined;
}

export function gatewayDeployment(platform: Platform, service: MoEService): Desired<"Deployment"> {
  const { metadata, spec } = service;
  const { port, localApiUrl } = platform.gateway(service);
  const model = modelVolume(platform, spec.model, "tokenizer", spec.env);
  const scalesToZero = spec.units.min === 0 && spec.units.max !== undefined;
  const config: GatewayConfigInput = {
    service: refOf(metadata),
    modelPath: model.path,
    claimPaths: model.claimPaths,
    port,
    tiers: serviceTiers(spec),
    scalesToZero,
    contextLength: contextLengthOf(spec),
    localApiUrl,
    limits: {
      queuedSequences: spec.gateway.maxQueued,
      holdMs: spec.engine === "builtin" ? undefined : longestOutageMs(spec),
    },
  };
  const container: V1Container = {
    ...moeshiftContainer(platform, "gateway", ["gateway"]),
    // A model that is a path in the agents' image has its tokenizer there too.
    ...(model.volumes.length === 0 && spec.engine === "builtin" && spec.image && { image: spec.image }),
    ...portAndProbes(port),
    env: [
      ...commonEnv(metadata, config),
      ...credentialEnv(metadata, [envVars.redisUrl, envVars.redisCa]),
      ...secretEnv(gatewayEnvVars.apiKeys, spec.gateway.apiKeysSecret),
      ...secretEnv(gatewayEnvVars.controlKeys, spec.gateway.controlKeySecret),
    ],
    // An idle gateway ends soon after SIGTERM, so that waits until the Service has stopped sending it requests.
    lifecycle: { preStop: { exec: { command: ["sleep", "5"] } } },
    resources: { requests: { cpu: "100m", memory: "256Mi" } },
    volumeMounts: model.mounts,
  };
  const matchLabels = childLabels(metadata, "gateway");
  const ours: PodTemplate = {
    metadata: { labels: matchLabels, annotations: { [annotations.servers]: hashOf(platform.servers ?? {}) } },
    spec: {
      terminationGracePeriodSeconds: 40,
      initContainers: model.initContainers,
      containers: [container],
      volumes: model.volumes,
    },
  };
  // Gateways are restarted when this changes, so what goes into it must stay the same from one release to the next.
  const revision = hashOf([
    spec.model,
    spec.tiers,
    spec.gateway,
    spec.image,
    scalesToZero,
    model.initContainers ? (spec.env ?? []) : [],
    port,
    config.limits,
    platform.servers,
    ...(config.contextLength ? [config.contextLength] : []),
  ]);
  return {
    apiVersion: "apps/v1",
    kind: "Deployment",
    metadata: {
      name: gatewayName(metadata),
      namespace: metadata.namespace,
      labels: matchLabels,
      annotations: { [annotations.revision]: revision },
      ownerReferences: ownerReferencesTo(service),
    },
    spec: {
      replicas: spec.gateway.replicas,
      selector: { matchLabels },
      strategy: { type: "RollingUpdate", rollingUpdate: { maxUnavailable: 0, maxSurge: 1 } },
      template: completeTemplate(platform, ours, spec.gateway.podTemplate),
    },
  };
}
