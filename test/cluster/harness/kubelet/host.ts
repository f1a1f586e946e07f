import type { V1Pod } from "@kubernetes/client-node";
import type { StoredObject } from "../../../../src/kube/informer.js";
import type { RestClient } from "../../../../src/kube/rest-client.js";

export type Pod = V1Pod & StoredObject & Required<Pick<V1Pod, "spec">>;

/** What stands in for an image: programs of this machine, and the folders that they need. */
export interface Image {
  entrypoint: string[];
  /** Programs on the container's PATH, by name. */
  programs: Record<string, string>;
  /** Mounted read-only, each at its own path. */
  folders: string[];
  user: number;
}

/** What the pods of one kubelet share. */
export interface Host {
  api: RestClient;
  /** The control plane's folder. Each pod gets pods/NAMESPACE/NAME-UID under it. */
  folder: string;
  /** By `repository:tag`. Any other image fails to pull. */
  images: Record<string, Image>;
  /** A file that names every Service as a pod of this namespace would. */
  hostsFile(namespace: string): string;
}

export const core = (plural: string): { apiVersion: string; plural: string } => ({ apiVersion: "v1", plural });
