import { expect } from "vitest";
import { chart } from "../harness/images.js";
import { cluster, kubectl, podsIn, soon } from "./cluster.js";

export const system = "moeshift-system";

/** Makes a namespace that refuses any pod below the restricted Pod Security level. */
export function restrictedNamespace(name: string) {
  const labels = { "pod-security.kubernetes.io/enforce": "restricted" };
  return cluster.api.apply(`/api/v1/namespaces/${name}`, {
    apiVersion: "v1",
    kind: "Namespace",
    metadata: { name, labels },
  });
}

export function helm(verb: string, flags = "", folder = chart) {
  return cluster.helm(`${verb} moeshift`, folder, ...`-n ${system} --wait --timeout 10m ${flags}`.trim().split(" "));
}

const isInstalled = async () => (await cluster.helm(`list -q -n ${system}`)).includes("moeshift");

/** Leaves a cluster that has never seen moeshift. */
export async function wipe() {
  await cluster.addNode("system");
  await restrictedNamespace(system);
  const crd = await cluster.api.find(
    "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/moeservices.moeshift.dev",
  );
  if (await isInstalled()) await cluster.helm(`uninstall moeshift -n ${system}`);
  await soon(async () => expect(await podsIn(system)).toEqual([]));
  for (const { metadata } of crd ? (await cluster.api.get("/apis/moeshift.dev/v1alpha1/moeservices")).items : []) {
    await kubectl(
      `patch moe ${metadata.name} -n ${metadata.namespace} --type merge -p {"metadata":{"finalizers":null}}`,
    );
  }
  await kubectl("delete -f crds --ignore-not-found");
  await kubectl(`delete secret,lease --all -n ${system}`);
}

/** Installs the chart, unless an earlier test file has left it. */
export async function ensureInstalled() {
  if (await isInstalled()) return;
  await wipe();
  await helm("install");
}

export const systemPods = (component: string) => podsIn(system, `app.kubernetes.io/component=${component}`);

export async function metricOf(pod, name: string) {
  const text = await (await fetch(`http://${pod.status.podIP}:8080/metrics`)).text();
  return text
    .split("\n")
    .filter((line) => line.startsWith(name))
    .reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
}

/** The two replicas, once one leads and the other stands by. */
export function operators() {
  return soon(async () => {
    const pods = await systemPods("operator");
    const leads = await Promise.all(pods.map((pod) => metricOf(pod, "moeshift_operator_leader")));
    expect(leads.toSorted()).toEqual([0, 1]);
    const [standby, leader] = [0, 1].map((value) => pods[leads.indexOf(value)]);
    expect((await fetch(`http://${standby.status.podIP}:8080/readyz`)).status).toBe(200);
    return { leader, standby };
  });
}
