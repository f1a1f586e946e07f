import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { KubeConfig } from "@kubernetes/client-node";
import { InputError, messageOf } from "../support/errors.js";

/**
 * `$KUBECONFIG`, then ~/.kube/config, then the pod's service account. With none of them the library would try
 * an unauthenticated local port, so that case is refused here.
 */
export function loadKubeConfig(): KubeConfig {
  const config = new KubeConfig();
  const hasFile = Boolean(process.env.KUBECONFIG) || existsSync(join(homedir(), ".kube", "config"));
  try {
    if (hasFile) config.loadFromDefault(undefined, true);
    else if (process.env.KUBERNETES_SERVICE_HOST) config.loadFromCluster();
  } catch (error) {
    throw new InputError(`cannot read the kubeconfig: ${messageOf(error)}`);
  }
  if (config.getCurrentCluster()) return config;
  throw new InputError(
    hasFile
      ? "the kubeconfig has no current context; choose one with `kubectl config use-context`"
      : "there is no kubeconfig; set KUBECONFIG, or name a local `moeshift up` with --server",
  );
}

export function currentNamespace(config: KubeConfig): string {
  return config.getContextObject(config.getCurrentContext())?.namespace ?? "default";
}
