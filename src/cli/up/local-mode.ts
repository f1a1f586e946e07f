import { mkdtemp, rm } from "node:fs/promises";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startControllers } from "../../../controllers/index.js";
import type { Platform } from "../../../controllers/platform.js";
import { startBroker } from "../../distributed/bus/broker.js";
import { connectBus } from "../../distributed/bus/bus.js";
import { createApiServer } from "../../kube/local/api-server.js";
import { LocalKubelet } from "../../kube/local/kubelet.js";
import { createPoolWithNodes, type MemoryCluster, runDeployments } from "../../kube/local/memory-cluster.js";
import { type Desired, keyString, type Pod } from "../../kube/objects.js";
import type { NatsAccess } from "../../protocol/bus.js";
import { envVars } from "../../protocol/environment.js";
import { systemClock } from "../../support/clock.js";
import { listen } from "../../support/http.js";
import type { Logger } from "../../support/log.js";

const loopback = "127.0.0.1";

export interface LocalOptions {
  /** Of the first service's gateway. Each further service takes the next; with 0 the system picks them. */
  port: number;
  nats?: string;
  redis?: string;
  log: Logger;
  onLine(pod: Pod, line: string): void;
}

/** Runs the objects of a manifest on this machine. Returns the function that stops it all. */
export async function startLocalMode(
  cluster: MemoryCluster,
  drafts: Desired[],
  options: LocalOptions,
): Promise<() => Promise<void>> {
  const { log } = options;
  const cleanups: (() => unknown)[] = [];
  const stop = async (): Promise<void> => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  };
  try {
    const ports = await gatewayPorts(drafts, options.port);
    const folder = await mkdtemp(join(tmpdir(), "moeshift-"));
    cleanups.push(() => rm(folder, { recursive: true, force: true }));

    const broker = options.nats ? undefined : await startBroker();
    cleanups.push(() => broker?.close());
    const nats = broker?.access ?? { url: options.nats ?? "" };
    const bus = await connectBus(nats, { name: "moeshift up", log, connectTimeoutMs: 5000 });
    cleanups.push(() => bus.close());

    const server = createServer(createApiServer(cluster));
    const localApiUrl = `http://${loopback}:${await listen(server, loopback, 0)}`;
    cleanups.push(() => server.close().closeAllConnections());

    const runner = new LocalKubelet(cluster, options.onLine);
    cleanups.push(() => runner.close());
    runDeployments(cluster);

    const platform = localPlatform({ ports, folder, nats, redis: options.redis, localApiUrl });
    for (const draft of drafts)
      await (draft.kind === "GPUPool" ? createPoolWithNodes(cluster, draft) : cluster.create(draft));
    cleanups.push(startControllers({ client: cluster, bus, clock: systemClock, log, platform }).stop);
    return stop;
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Each port is tried here, so that a busy one is reported before any process starts. */
async function gatewayPorts(drafts: Desired[], first: number): Promise<Map<string, number>> {
  const services = drafts.filter(({ kind }) => kind === "MoEService");
  const probes = services.map(({ metadata }) => ({ key: keyString(metadata), server: createServer() }));
  const ports = new Map<string, number>();
  try {
    for (const { key, server } of probes) ports.set(key, await listen(server, loopback, first && first + ports.size));
    return ports;
  } finally {
    await Promise.all(probes.map(({ server }) => new Promise((closed) => server.close(closed))));
  }
}

interface LocalPlatformOptions {
  ports: Map<string, number>;
  folder: string;
  nats: NatsAccess;
  redis?: string;
  localApiUrl: string;
}

/** Tells the controllers how pods run here: as child processes on loopback, with no images or volumes. */
function localPlatform({ ports, folder, nats, redis, localApiUrl }: LocalPlatformOptions): Platform {
  const credentials = {
    [envVars.natsUrl]: nats.url,
    ...(nats.token && { [envVars.natsToken]: nats.token }),
    ...(redis && { [envVars.redisUrl]: redis }),
  };
  return {
    image: {},
    command: [process.execPath, createRequire(import.meta.url).resolve("#dist/src/cli/main.js")],
    agentPort: 0,
    volumePath: "/",
    gateway({ metadata }) {
      const port = ports.get(keyString(metadata)) ?? 0;
      return { port, url: `http://${loopback}:${port}`, localApiUrl };
    },
    terminationMessagePath: ({ metadata }) => join(folder, metadata.uid),
    credentials: async () => credentials,
    release: async () => undefined,
  };
}
