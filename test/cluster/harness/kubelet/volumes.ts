import { chmodSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type {
  V1KeyToPath,
  V1PersistentVolume,
  V1PersistentVolumeClaim,
  V1Volume,
  V1VolumeProjection,
} from "@kubernetes/client-node";
import { resourcePath } from "../../../../src/kube/rest-client.js";
import { entriesOf } from "./environment.js";
import { core, type Host, type Pod } from "./host.js";

export interface Volume {
  path: string;
  readOnly: boolean;
}

type Files = Record<string, string>;

function select(entries: Files, items?: V1KeyToPath[]): Files {
  if (!items) return entries;
  return Object.fromEntries(
    items.map(({ key, path }) => {
      if (entries[key] === undefined) throw new Error(`a volume refers to the missing key ${key}`);
      return [path, entries[key]];
    }),
  );
}

async function project(host: Host, pod: Pod, source: V1VolumeProjection): Promise<Files> {
  const { namespace = "", name, uid } = pod.metadata;
  if (source.secret) return select(await entriesOf(host, pod, "secrets", source.secret), source.secret.items);
  if (source.configMap)
    return select(await entriesOf(host, pod, "configmaps", source.configMap), source.configMap.items);
  if (!source.serviceAccountToken) return { namespace };
  const { status } = await host.api.create<{ status: { token: string } }>(
    resourcePath(core("serviceaccounts"), namespace, pod.spec.serviceAccountName, "token"),
    { spec: { expirationSeconds: 86_400, boundObjectRef: { apiVersion: "v1", kind: "Pod", name, uid } } },
  );
  return { [source.serviceAccountToken.path]: status.token };
}

/** A claim works when it is bound to a hostPath volume. */
async function claimedPath(host: Host, pod: Pod, claimName: string): Promise<string> {
  const claimPath = resourcePath(core("persistentvolumeclaims"), pod.metadata.namespace, claimName);
  const volumeName = (await host.api.get<V1PersistentVolumeClaim>(claimPath)).spec?.volumeName;
  const volume = await host.api.get<V1PersistentVolume>(resourcePath(core("persistentvolumes"), undefined, volumeName));
  if (!volume.spec?.hostPath) throw new Error(`the claim ${claimName} is not bound to a hostPath volume`);
  return volume.spec.hostPath.path;
}

export async function prepareVolume(host: Host, pod: Pod, volume: V1Volume, path: string): Promise<Volume> {
  const { hostPath, persistentVolumeClaim: claim, emptyDir, secret, configMap, projected } = volume;
  if (hostPath) return { path: hostPath.path, readOnly: false };
  if (claim) return { path: await claimedPath(host, pod, claim.claimName), readOnly: claim.readOnly ?? false };
  mkdirSync(path, { recursive: true });
  chmodSync(path, 0o777);
  if (emptyDir) return { path, readOnly: false };
  if (!secret && !configMap && !projected) throw new Error(`the test kubelet cannot mount ${JSON.stringify(volume)}`);
  for (const source of projected?.sources ?? [
    { configMap, secret: secret && { ...secret, name: secret.secretName } },
  ]) {
    for (const [name, content] of Object.entries(await project(host, pod, source))) {
      mkdirSync(dirname(join(path, name)), { recursive: true });
      writeFileSync(join(path, name), content);
    }
  }
  return { path, readOnly: true };
}
