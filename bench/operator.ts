import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { apiVersion } from "../src/api/meta.js";
import type { RestClient } from "../src/kube/rest-client.js";
import { range } from "../src/support/collections.js";
import { InputError } from "../src/support/errors.js";
import { ClusterClient } from "../test/cluster/harness/client.js";
import { kill, spawnLogged, until } from "../test/cluster/harness/processes.js";
import { startCluster } from "../test/cluster/harness/start.js";
import { checkout } from "../test/cluster/harness/tools.js";
import { freePort, startNats } from "../test/support/servers.js";

interface Figures {
  services: number;
  seconds: number;
  cpuSeconds: number;
  megabytes: number;
}

async function populate(cluster: ClusterClient, services: number): Promise<void> {
  await cluster.kubectl("apply -f", join(checkout, "crds"));
  await cluster.kubectl("wait --for=condition=Established crd --all");
  const create = (path: string, kind: string, name: string, spec: object): Promise<unknown> =>
    cluster.api.create(`/apis/${apiVersion}/${path}`, { apiVersion, kind, metadata: { name }, spec });
  await create("gpupools", "GPUPool", "pool", { accelerator: "H200", devicesPerNode: 8 });
  for (const index of range(services)) {
    await cluster.addNode(`node-${index}`, {}, { "nvidia.com/gpu": "8" });
    await create("namespaces/default/moeservices", "MoEService", `service-${index}`, {
      pool: "pool",
      model: { path: "/model" },
    });
  }
}

/** A service's agent pod is the last thing that the operator makes for it. */
async function hasAgents(api: RestClient, count: number): Promise<boolean> {
  const query = { labelSelector: "app.kubernetes.io/component=agent", watch: true };
  let added = 0;
  for await (const { type } of api.lines<{ type: string }>("/api/v1/pods", query, AbortSignal.timeout(900_000))) {
    if (type === "ADDED" && ++added === count) return true;
  }
  return false;
}

async function measure(services: number): Promise<Figures> {
  const [{ folder, stop }, nats, port] = await Promise.all([startCluster({ kubelet: false }), startNats(), freePort()]);
  const cluster = new ClusterClient(folder);
  await populate(cluster, services);
  const config = { image: { image: "moeshift" }, namespace: "default", lease: { name: "bench", seconds: 60 }, port };
  const operator = spawnLogged(
    [process.execPath, join(checkout, "dist/src/cli/main.js"), "operator"],
    join(folder, "operator.log"),
    {
      env: {
        ...cluster.environment,
        MOESHIFT_CONFIG: JSON.stringify(config),
        MOESHIFT_SEED: randomUUID(),
        MOESHIFT_NATS_URL: nats.url,
      },
    },
  );
  const metric = async (name: string): Promise<number> => {
    const text = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    return Number(new RegExp(`^${name} (.+)$`, "m").exec(text)?.[1]);
  };
  try {
    await until("the operator to lead", async () => (await metric("moeshift_operator_leader")) === 1);
    const [startMs, startCpu] = [performance.now(), await metric("process_cpu_seconds_total")];
    await until("an agent pod for every service", () => hasAgents(cluster.api, services));
    return {
      services,
      seconds: (performance.now() - startMs) / 1000,
      cpuSeconds: (await metric("process_cpu_seconds_total")) - startCpu,
      megabytes: (await metric("process_resident_memory_bytes")) / 1e6,
    };
  } finally {
    await Promise.all([kill(operator), nats.stop(), stop()]);
  }
}

/**
 * How the operator grows with the number of services: `operator [COUNT...]`. Each count gets a real control plane
 * with a node per service. There is no kubelet, so pods are made and scheduled but do not run.
 */
export async function run(args: string[]): Promise<void> {
  const counts = args.length > 0 ? args.map(Number) : [50, 500];
  if (!counts.every((count) => Number.isInteger(count) && count > 0))
    throw new InputError("give counts of services, such as 50 500");
  let first: Figures | undefined;
  for (const count of counts) {
    const figures = await measure(count);
    const base = first ?? figures;
    first = base;
    const cell = (key: keyof Figures): string =>
      `${+figures[key].toFixed(1)} (${(figures[key] / base[key]).toFixed(1)}×)`;
    console.log(
      `services ${cell("services")}, seconds ${cell("seconds")}, ` +
        `operator CPU seconds ${cell("cpuSeconds")}, operator MB ${cell("megabytes")}`,
    );
  }
}
