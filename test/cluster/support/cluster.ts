import { readFileSync } from "node:fs";
import { join } from "node:path";
import { vi } from "vitest";
import { ClusterClient } from "../harness/client.js";
import { podFolder } from "../harness/kubelet/pod-worker.js";

export const cluster = new ClusterClient(process.env.MOESHIFT_TEST_CLUSTER);
export const kubectl = cluster.kubectl.bind(cluster);

/** Like `eventually`, at a pace that spares the API server. */
export function soon<T>(check: () => T | Promise<T>): Promise<T> {
  return vi.waitFor(check, { timeout: Number(process.env.MOESHIFT_TEST_PATIENCE ?? 300) * 1000, interval: 250 });
}

export const conditionOf = (object, type: string) => object.status?.conditions?.find((each) => each.type === type);

export async function podsIn(namespace: string, labelSelector?: string) {
  return (await cluster.api.get(`/api/v1/namespaces/${namespace}/pods`, { labelSelector })).items;
}

/** Signals the first container's process, as a fault on its node would. */
export function signalPod(pod, signal: NodeJS.Signals) {
  process.kill(Number(pod.status.containerStatuses[0].containerID.replace("process://", "")), signal);
}

export function logOf({ metadata, spec }, container = spec.containers[0].name) {
  return readFileSync(join(podFolder(cluster.folder, { metadata }), container, "log"), "utf8");
}

/** What changes when a pod is replaced or restarted. */
export const incarnations = (pods) =>
  pods.map(({ metadata, status }) => `${metadata.uid}/${status.containerStatuses[0].restartCount}`).sort();

/** Every write by an operator so far, from the API server's audit log, apart from those to its Lease. */
export function operatorWrites() {
  return readFileSync(join(cluster.folder, "audit.log"), "utf8")
    .split("\n")
    .slice(0, -1)
    .filter((line) => line.includes("moeshift-operator"))
    .map((line) => JSON.parse(line))
    .filter(({ user, objectRef }) => user.username.endsWith("moeshift-operator") && objectRef.resource !== "leases")
    .map(({ user, verb, requestURI, responseStatus }) => ({
      pod: user.extra["authentication.kubernetes.io/pod-name"][0],
      request: `${verb} ${requestURI}`,
      code: responseStatus.code,
    }));
}
