import { randomBytes } from "node:crypto";
import { chmodSync, cpSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { apiVersion } from "../../../src/api/meta.js";
import { fixtureFolder } from "../../support/fixtures.js";
import { cluster, conditionOf, kubectl, podsIn, soon } from "./cluster.js";
import { restrictedNamespace } from "./release.js";

/** A user of the cluster, with a namespace, nodes and a GPUPool that all bear one name. */
export class Team {
  readonly name: string;
  readonly nodes: string[] = [];

  constructor(purpose: string) {
    this.name = `${purpose}-${randomBytes(2).toString("hex")}`;
  }

  async setUp(nodes: number, { pool = this.name, devices = {} } = {}) {
    await restrictedNamespace(this.name);
    for (let index = 0; index < nodes; index++) await this.addNode(pool, devices);
    cpSync(fixtureFolder("qwen3-moe"), join(await this.claim("models"), "qwen3-moe"), { recursive: true });
  }

  async addNode(pool = this.name, devices = {}) {
    const name = `${this.name}-${this.nodes.length}`;
    this.nodes.push(name);
    await cluster.addNode(name, { "moeshift.dev/pool": pool }, devices);
    // Gateways and the chart's pods stay on the system node, so that a test may cordon or delete this one.
    await cluster.api.merge(`/api/v1/nodes/${name}`, {
      spec: { taints: [{ key: "agents", effect: "PreferNoSchedule" }] },
    });
    return name;
  }

  folderOf(claim: string) {
    return join(cluster.folder, "volumes", `${this.name}-${claim}`);
  }

  /** Makes a bound PersistentVolumeClaim, and gives its folder. */
  async claim(name: string) {
    const volumeName = `${this.name}-${name}`;
    const path = this.folderOf(name);
    mkdirSync(path, { recursive: true });
    chmodSync(path, 0o777);
    const [accessModes, size] = [["ReadWriteMany"], { storage: "1Gi" }];
    const claimRef = { name, namespace: this.name };
    await this.apply([
      {
        apiVersion: "v1",
        kind: "PersistentVolume",
        metadata: { name: volumeName },
        spec: { accessModes, capacity: size, hostPath: { path }, claimRef },
      },
      {
        apiVersion: "v1",
        kind: "PersistentVolumeClaim",
        metadata: { name },
        spec: { accessModes, volumeName, resources: { requests: size } },
      },
    ]);
    return path;
  }

  kubectl(words: string, ...more: string[]) {
    return kubectl(`-n ${this.name} ${words}`, ...more);
  }

  apply(objects: object | object[]) {
    return cluster.apply(objects, "-n", this.name);
  }

  pool(spec = {}) {
    const nodeSelector = { "moeshift.dev/pool": this.name };
    return resource("GPUPool", this.name, { accelerator: "cpu", devicesPerNode: 1, nodeSelector, ...spec });
  }

  service(name: string, spec = {}) {
    return resource("MoEService", name, {
      pool: this.name,
      model: { claimName: "models", path: "qwen3-moe" },
      layout: "ep",
      ...spec,
    });
  }

  /** One of moeshift's resources, or without a name their list. */
  get(plural: string, name = "") {
    return cluster.api.get(`/apis/${apiVersion}/namespaces/${this.name}/${plural}/${name}`);
  }

  pods(component: string, service?: string) {
    return podsIn(
      this.name,
      `app.kubernetes.io/component=${component}${service ? `,moeshift.dev/service=${service}` : ""}`,
    );
  }

  async events(reason: string) {
    return (await cluster.api.get(`/api/v1/namespaces/${this.name}/events`, { fieldSelector: `reason=${reason}` }))
      .items;
  }

  /** Waits until the Ready condition, judged against the present spec, matches. Gives the service. */
  ready(name: string, expected: object = { status: "True" }) {
    return soon(async () => {
      const service = await this.get("moeservices", name);
      const condition = conditionOf(service, "Ready");
      expect(condition, condition?.message).toMatchObject({
        ...expected,
        observedGeneration: service.metadata.generation,
      });
      return service;
    });
  }

  /** The address that cluster DNS would give for the service's endpoint. */
  async urlOf(name: string) {
    const { spec } = await cluster.api.get(`/api/v1/namespaces/${this.name}/services/${name}`);
    return `http://${spec.clusterIP}:${spec.ports[0].port}`;
  }

  /** Waits until the service, and all that it owned, has gone. */
  async expectGone(name: string) {
    await this.kubectl(`wait --for=delete moe/${name} --timeout=5m`);
    const owned = `get pods,deployments,services,secrets,pdb -o name -l moeshift.dev/service=${name}`;
    await soon(async () => expect(await this.kubectl(owned)).toBe(""));
  }

  async tearDown() {
    await this.kubectl("delete moeservices,rolloutjobs,trainingjobs --all --wait=false");
    await kubectl(
      `delete --wait=false --ignore-not-found namespace/${this.name}`,
      ...this.nodes.map((node) => `node/${node}`),
    );
  }
}

export function resource(kind: string, name: string, spec: object, metadata = {}) {
  return { apiVersion, kind, metadata: { name, ...metadata }, spec };
}
