import { Informer } from "../../../../src/kube/informer.js";
import { resourcePath } from "../../../../src/kube/rest-client.js";
import { systemClock } from "../../../../src/support/clock.js";
import { silentLogger } from "../../../../src/support/log.js";
import { adminApi } from "../control-plane.js";
import { core, type Host, type Image, type Pod } from "./host.js";
import { PodWorker } from "./pod-worker.js";
import { type Service, Services } from "./services.js";

/**
 * The kubelet of every node. It runs each scheduled pod's own commands as processes, on addresses that begin with
 * `network`, such as "127.9". Returns a function that ends them all.
 */
export function startKubelet(folder: string, images: Record<string, Image>, network: string): () => Promise<void> {
  const api = adminApi(folder);
  const services = new Services(folder, () => pods.list());
  const host: Host = { api, folder, images, hostsFile: (namespace) => services.hostsFile(namespace) };
  const workers = new Map<string | undefined, PodWorker>();

  async function finish({ metadata }: Pod): Promise<void> {
    await workers.get(metadata.uid)?.stop(metadata.deletionGracePeriodSeconds ?? 0);
    const options = { gracePeriodSeconds: 0, preconditions: { uid: metadata.uid } };
    await api.delete(resourcePath(core("pods"), metadata.namespace, metadata.name), options).catch(() => {});
  }

  function onPod(before?: Pod, pod?: Pod): void {
    if (!pod) void workers.get(before?.metadata.uid)?.stop(0);
    else if (pod.metadata.deletionTimestamp) void finish(pod);
    else if (!workers.has(pod.metadata.uid)) {
      const address = `${network}.${128 + Math.floor(workers.size / 250)}.${1 + (workers.size % 250)}`;
      workers.set(pod.metadata.uid, new PodWorker(host, pod, address));
    }
  }

  const common = { clock: systemClock, log: silentLogger };
  const selectors = { fieldSelector: "spec.nodeName!=" };
  const pods: Informer<Pod> = new Informer(api, { ...common, path: "/api/v1/pods", selectors, onChange: onPod });
  const onChange = services.change.bind(services);
  const stopped = new AbortController();
  void pods.run(stopped.signal);
  void new Informer<Service>(api, { ...common, path: "/api/v1/services", onChange }).run(stopped.signal);

  return async () => {
    stopped.abort();
    services.close();
    await Promise.all([...workers.values()].map((worker) => worker.stop(0)));
  };
}
