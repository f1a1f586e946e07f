import { posix } from "node:path";
import type { V1Container, V1Volume, V1VolumeMount } from "@kubernetes/client-node";
import { z } from "zod";
import type { ModelSource } from "../../src/api/model-source.js";
import type { Platform } from "../platform.js";
import { moeshiftContainer, secretVariable } from "./template.js";

const mountPath = "/mnt/model";

interface ModelVolume {
  /** The model's folder, as the container sees it. */
  path: string;
  /** Where its claim is mounted, if it is on one. */
  claimPaths?: string[];
  volumes: V1Volume[];
  mounts: V1VolumeMount[];
  initContainers?: V1Container[];
}

/** What a pod needs in order to see the model, or only its tokenizer and configuration. */
export function modelVolume(platform: Platform, model: ModelSource, needs: "weights" | "tokenizer"): ModelVolume {
  const { path = "", claimName, hub } = model;
  const mount = { name: "model", mountPath };
  const mounts = [{ ...mount, readOnly: true }];
  if (claimName) {
    const volumes = [{ name: mount.name, persistentVolumeClaim: { claimName, readOnly: true } }];
    return { path: posix.join(mountPath, path), claimPaths: [mountPath], volumes, mounts };
  }
  if (!hub) return { path, volumes: [], mounts: [] };
  const args = ["download", hub.repository, "--revision", hub.revision, "--to", mountPath];
  const download: V1Container = {
    ...moeshiftContainer(platform, "download", needs === "tokenizer" ? [...args, "--tokenizer-only"] : args),
    env: secretVariable("HF_TOKEN", hub.tokenSecret),
    volumeMounts: [mount],
  };
  return { path: mountPath, volumes: [{ name: mount.name, emptyDir: {} }], mounts, initContainers: [download] };
}

const mountsSchema = z.object({
  spec: z.object({
    containers: z.array(z.object({ volumeMounts: z.array(z.object({ mountPath: z.string() })).default([]) })),
  }),
});

/** The innermost mount that holds the model, be it one of `podTemplate`. A model in the image has only its own folder. */
export function volumeOf({ path, mounts }: ModelVolume, podTemplate: unknown): string {
  const added = mountsSchema.safeParse(podTemplate).data?.spec.containers.flatMap(({ volumeMounts }) => volumeMounts);
  const holders = [...mounts, ...(added ?? [])]
    .map((mount) => mount.mountPath)
    .filter((folder) => posix.relative(folder, path).split("/")[0] !== "..");
  return holders.sort((a, b) => b.length - a.length)[0] ?? path;
}
