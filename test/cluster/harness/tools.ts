import { createHash } from "node:crypto";
import { readFileSync, renameSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { cachedFolder } from "../../support/cache.js";
import { inOwnNamespace, output } from "./processes.js";

export const checkout = dirname(createRequire(import.meta.url).resolve("#root/package.json"));

/** The folder of etcd, the Kubernetes control plane, kubectl and helm, built from the versions in tools/go.mod. */
export function clusterTools(): Promise<string> {
  const module = join(checkout, "test/cluster/harness/tools");
  const manifest = readFileSync(join(module, "go.mod"), "utf8");
  const version = /k8s\.io\/kubernetes (v\S+)/.exec(manifest)?.[1];
  const digest = createHash("sha256").update(manifest).digest("hex").slice(0, 12);
  return cachedFolder(`cluster-tools-${version}-${digest}`, async (folder) => {
    console.error(`Building Kubernetes ${version}, etcd and Helm with Go. The first time takes about ten minutes.`);
    const stamps = ["k8s.io/component-base/version", "k8s.io/client-go/pkg/version"].map(
      (name) => `-X ${name}.gitVersion=${version}`,
    );
    await output(
      [...inOwnNamespace, "--mount-proc", "go", "install", "-ldflags", `-s -w ${stamps.join(" ")}`, "tool"],
      {
        cwd: module,
        env: { ...process.env, CGO_ENABLED: "0", GOBIN: folder },
        timeout: 3_600_000,
      },
    );
    renameSync(join(folder, "server"), join(folder, "etcd"));
  });
}
