import type { ChildProcess } from "node:child_process";
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { KubeConfig } from "@kubernetes/client-node";
import { RestClient } from "../../../src/kube/rest-client.js";
import { freePort } from "../../support/servers.js";
import { kill, output, spawnLogged, until } from "./processes.js";
import { clusterTools } from "./tools.js";

export function adminApi(folder: string): RestClient {
  const config = new KubeConfig();
  config.loadFromFile(join(folder, "kubeconfig"));
  return new RestClient(config, "test");
}

/** The audit log holds every write of a service account, which is how tests count the operator's. */
const auditPolicy = {
  apiVersion: "audit.k8s.io/v1",
  kind: "Policy",
  omitStages: ["RequestReceived"],
  rules: [
    { level: "Metadata", userGroups: ["system:serviceaccounts"], verbs: ["create", "update", "patch", "delete"] },
  ],
};

/** No kubelet sends heartbeats, and the API refuses endpoints with loopback addresses. */
const idleControllers = ["node-lifecycle", "endpoints", "endpointslice", "endpointslice-mirroring"];

function writeFiles(folder: string, server: string): void {
  const token = randomUUID();
  const kubeconfig = {
    apiVersion: "v1",
    kind: "Config",
    clusters: [{ name: "test", cluster: { server, "certificate-authority": join(folder, "certs/apiserver.crt") } }],
    users: [{ name: "admin", user: { token } }],
    contexts: [{ name: "test", context: { cluster: "test", user: "admin" } }],
    "current-context": "test",
  };
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  writeFileSync(join(folder, "sa.key"), privateKey.export({ type: "pkcs1", format: "pem" }));
  writeFileSync(join(folder, "tokens.csv"), `${token},admin,admin,system:masters\n`);
  writeFileSync(join(folder, "audit.json"), JSON.stringify(auditPolicy));
  writeFileSync(join(folder, "kubeconfig"), JSON.stringify(kubeconfig), { mode: 0o600 });
}

/** Starts etcd, the API server, the controller manager and the scheduler. Returns a function that stops them. */
export async function startControlPlane(folder: string, serviceRange: string): Promise<() => Promise<void>> {
  const tools = await clusterTools();
  const children: ChildProcess[] = [];
  const start = (name: string, flags: Record<string, string | number | boolean>): void => {
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    children.push(spawnLogged([join(tools, name), ...args], join(folder, `${name}.log`), { cwd: folder }));
  };
  const [etcdPort, peerPort, port] = await Promise.all([freePort(), freePort(), freePort()]);
  const etcd = `http://127.0.0.1:${etcdPort}`;
  const peer = `http://127.0.0.1:${peerPort}`;
  writeFiles(folder, `https://127.0.0.1:${port}`);

  start("etcd", {
    "data-dir": "etcd",
    "listen-client-urls": etcd,
    "advertise-client-urls": etcd,
    "listen-peer-urls": peer,
    "initial-advertise-peer-urls": peer,
    "initial-cluster": `default=${peer}`,
    "unsafe-no-fsync": true,
  });
  start("kube-apiserver", {
    "etcd-servers": etcd,
    "cert-dir": "certs",
    "bind-address": "127.0.0.1",
    "advertise-address": "127.0.0.1",
    "secure-port": port,
    "endpoint-reconciler-type": "none",
    "token-auth-file": "tokens.csv",
    "authorization-mode": "RBAC",
    "service-cluster-ip-range": serviceRange,
    "service-account-issuer": `https://127.0.0.1:${port}`,
    "service-account-key-file": "sa.key",
    "service-account-signing-key-file": "sa.key",
    "enable-admission-plugins": "OwnerReferencesPermissionEnforcement",
    "audit-policy-file": "audit.json",
    "audit-log-path": "audit.log",
  });
  // The controller manager exits unless the API server is healthy within ten seconds of its start.
  const askReadiness = [join(tools, "kubectl"), "--kubeconfig=kubeconfig", "get", "--raw=/readyz"];
  await until(`the API server (see ${folder})`, () => output(askReadiness, { cwd: folder }));

  const client = { kubeconfig: "kubeconfig", "secure-port": 0, "leader-elect": false, "kube-api-qps": 200 };
  start("kube-controller-manager", {
    ...client,
    "service-account-private-key-file": "sa.key",
    "root-ca-file": "certs/apiserver.crt",
    controllers: ["*", ...idleControllers.map((name) => `-${name}-controller`)].join(),
  });
  start("kube-scheduler", client);
  const api = adminApi(folder);
  await until(`the controller manager (see ${folder})`, () =>
    api.get("/api/v1/namespaces/default/serviceaccounts/default"),
  );
  return async () => void (await Promise.all(children.map(kill)));
}
