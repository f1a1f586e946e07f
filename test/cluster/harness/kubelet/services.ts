import { existsSync, truncateSync, writeFileSync } from "node:fs";
import { connect, createServer, type Server, type Socket } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { isDeepStrictEqual } from "node:util";
import type { V1Service, V1ServicePort } from "@kubernetes/client-node";
import type { StoredObject } from "../../../../src/kube/informer.js";
import type { Pod } from "./host.js";
import { portNumber } from "./probes.js";

export type Service = V1Service & StoredObject;

function serves({ metadata, status }: Pod, service: Service): boolean {
  const { selector = {}, publishNotReadyAddresses } = service.spec ?? {};
  const isReady = status?.conditions?.some(({ type, status }) => type === "Ready" && status === "True") ?? false;
  return (
    metadata.namespace === service.metadata.namespace &&
    Object.entries(selector).every(([key, value]) => metadata.labels?.[key] === value) &&
    (publishNotReadyAddresses ? status?.podIP !== undefined : isReady && !metadata.deletionTimestamp)
  );
}

/** Stands in for kube-proxy and cluster DNS: a TCP relay on each Service's address, and a hosts file per namespace. */
export class Services {
  private readonly relays = new Map<string | undefined, { service: Service; servers: Server[] }>();
  private readonly namespaces = new Set<string>();
  private turn = 0;

  constructor(
    private readonly folder: string,
    private readonly pods: () => Pod[],
  ) {}

  change(before?: Service, after?: Service): void {
    const uid = (before ?? after)?.metadata.uid;
    const known = this.relays.get(uid);
    if (known && after && isDeepStrictEqual(known.service.spec?.ports, after.spec?.ports)) {
      known.service = after;
      return;
    }
    for (const server of known?.servers ?? []) server.close();
    this.relays.delete(uid);
    const address = after?.spec?.clusterIP;
    if (after?.spec?.selector && address?.startsWith("127.")) {
      const servers: Server[] = (after.spec.ports ?? []).map((port) =>
        createServer({ noDelay: true }, (socket) => this.relay(socket, entry.service, port))
          .on("error", console.error)
          .listen(port.port, address),
      );
      const entry = { service: after, servers };
      this.relays.set(uid, entry);
    }
    for (const namespace of this.namespaces) this.hostsFile(namespace);
  }

  /** Written in place, because a container's mount follows the file and not its name. */
  hostsFile(namespace: string): string {
    this.namespaces.add(namespace);
    const lines = [...this.relays.values()].map(({ service: { metadata, spec } }) => {
      const names = ["", ".svc", ".svc.cluster.local"].map((end) => `${metadata.name}.${metadata.namespace}${end}`);
      return `${spec?.clusterIP} ${names.join(" ")} ${metadata.namespace === namespace ? metadata.name : ""}\n`;
    });
    const text = `127.0.0.1 localhost\n${lines.join("")}`;
    const file = join(this.folder, `hosts.${namespace}`);
    writeFileSync(file, text, { flag: existsSync(file) ? "r+" : "w" });
    truncateSync(file, text.length);
    return file;
  }

  close(): void {
    for (const { service } of [...this.relays.values()]) this.change(service);
  }

  private relay(client: Socket, service: Service, { port, targetPort }: V1ServicePort): void {
    const ready = this.pods().filter((pod) => serves(pod, service));
    const pod = ready[this.turn++ % ready.length];
    const target = pod && portNumber(pod.spec.containers, targetPort ?? port);
    if (!target) {
      client.resetAndDestroy();
      return;
    }
    const backend = connect({ host: pod.status?.podIP, port: target, noDelay: true });
    pipeline(client, backend, () => {});
    pipeline(backend, client, () => {});
  }
}
