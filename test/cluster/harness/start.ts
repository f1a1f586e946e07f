import { randomInt } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startControlPlane } from "./control-plane.js";
import { testImages } from "./images.js";
import { startKubelet } from "./kubelet/kubelet.js";

export interface RunningCluster {
  /** Holds `kubeconfig`, the control plane's logs, and each pod's files under pods/. */
  folder: string;
  stop(): Promise<void>;
}

/** A control plane with a kubelet, and no nodes yet. Services and pods get addresses in one 127.N.0.0/16. */
export async function startCluster({ kubelet = true } = {}): Promise<RunningCluster> {
  if (process.getuid?.() !== 0)
    throw new Error("the test cluster needs Linux and root, for its pods' mounts and users");
  const folder = mkdtempSync(join(tmpdir(), "moeshift-cluster-"));
  const network = `127.${randomInt(10, 250)}`;
  const stopControlPlane = await startControlPlane(folder, `${network}.0.0/20`);
  const stopKubelet = kubelet ? startKubelet(folder, await testImages(), network) : undefined;
  return {
    folder,
    async stop(): Promise<void> {
      await stopKubelet?.();
      await stopControlPlane();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
