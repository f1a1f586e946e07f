import { join } from "node:path";
import type { RestClient } from "../../../src/kube/rest-client.js";
import { adminApi } from "./control-plane.js";
import { output } from "./processes.js";
import { clusterTools } from "./tools.js";

/** The administrator's view of a test cluster. */
export class ClusterClient {
  readonly api: RestClient;
  readonly environment: NodeJS.ProcessEnv;

  constructor(readonly folder: string) {
    this.api = adminApi(folder);
    this.environment = { PATH: process.env.PATH, HOME: folder, KUBECONFIG: join(folder, "kubeconfig") };
  }

  /** `words` is split at spaces; `more` is passed as it is. */
  kubectl(words: string, ...more: string[]): Promise<string> {
    return this.run("kubectl", [...words.split(" "), ...more]);
  }

  helm(words: string, ...more: string[]): Promise<string> {
    return this.run("helm", [...words.split(" "), ...more]);
  }

  apply(objects: object | object[], ...flags: string[]): Promise<string> {
    const list = { apiVersion: "v1", kind: "List", items: [objects].flat() };
    return this.run("kubectl", ["apply", "-f", "-", ...flags], JSON.stringify(list));
  }

  /** Makes a ready node, unless it exists. */
  async addNode(
    name: string,
    labels: Record<string, string> = {},
    devices: Record<string, string> = {},
  ): Promise<void> {
    const path = `/api/v1/nodes/${name}`;
    const capacity = { cpu: "64", memory: "512Gi", "ephemeral-storage": "1Ti", pods: "110", ...devices };
    const metadata = { name, labels: { "kubernetes.io/hostname": name, ...labels } };
    await this.api.apply(path, { apiVersion: "v1", kind: "Node", metadata });
    const status = { capacity, allocatable: capacity, conditions: [{ type: "Ready", status: "True" }] };
    await this.api.merge(`${path}/status`, { status });
    await this.api.merge(path, { spec: { taints: null, unschedulable: null } });
  }

  private async run(tool: string, args: string[], input?: string): Promise<string> {
    return output([join(await clusterTools(), tool), ...args], { env: this.environment, input });
  }
}
