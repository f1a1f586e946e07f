import { randomUUID } from "node:crypto";
import { createRequire } from "node:module";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import type { V1Container } from "@kubernetes/client-node";
import type { Desired } from "../../../src/kube/objects.js";
import { envVars } from "../../../src/protocol/environment.js";

const { resolve } = createRequire(import.meta.url);

/** `moeshift`, with the probe loaded into each of its threads. */
const command = [
  process.execPath,
  "--expose-gc",
  `--import=${pathToFileURL(resolve("#dist/test/faults/harness/probe.js"))}`,
  resolve("#dist/src/cli/main.js"),
];

export interface Machine {
  folder: string;
  gatewayPort: number;
}

/** Fits the pods that the operator writes for Kubernetes to this machine's ports and folders. */
export function localize(draft: Desired, { folder, gatewayPort }: Machine): Desired {
  const pod = draft.kind === "Deployment" ? draft.spec.template : draft.kind === "Pod" ? draft : undefined;
  const container = pod?.spec.containers[0];
  const config = container?.env?.find(({ name }) => name === envVars.config);
  if (!container || !config?.value) return draft;
  const terminationMessagePath = join(folder, randomUUID());
  const settings = {
    agent: { port: 0, volumePath: folder },
    gateway: { port: gatewayPort },
    rollout: { gatewayUrl: `http://127.0.0.1:${gatewayPort}`, terminationMessagePath },
  }[container.name];
  config.value = JSON.stringify({ ...JSON.parse(config.value), ...settings });
  const readinessProbe = container.name === "gateway" ? { httpGet: { path: "/readyz", port: gatewayPort } } : undefined;
  Object.assign(container, { command, terminationMessagePath, readinessProbe });
  return draft;
}

export function operatorPod(addresses: { kubeconfig: string; natsUrl: string; redisUrl: string }): Desired<"Pod"> {
  const config = { image: { image: "moeshift" }, namespace: "default", lease: { name: "operator" }, port: 0 };
  const environment = {
    KUBECONFIG: addresses.kubeconfig,
    MOESHIFT_SEED: "the same for every operator of a run",
    [envVars.config]: JSON.stringify(config),
    [envVars.natsUrl]: addresses.natsUrl,
    [envVars.redisUrl]: addresses.redisUrl,
  };
  const env = Object.entries(environment).map(([name, value]) => ({ name, value }));
  const container: V1Container = { name: "operator", command, args: ["operator"], env };
  const metadata = { name: "operator", namespace: "default" };
  return { apiVersion: "v1", kind: "Pod", metadata, spec: { containers: [container] } };
}

export function kubeconfigFor(port: number): string {
  return JSON.stringify({
    clusters: [{ name: "local", cluster: { server: `http://127.0.0.1:${port}`, "insecure-skip-tls-verify": true } }],
    users: [{ name: "local", user: {} }],
    contexts: [{ name: "local", context: { cluster: "local", user: "local" } }],
    "current-context": "local",
  });
}
