import { EventEmitter } from "node:events";
import { isDeepStrictEqual } from "node:util";
import { quantityValue } from "../../src/api/fields.js";
import { deviceResourceOf, type GPUPool, type GPUPoolSpec, type GPUPoolStatus } from "../../src/api/gpu-pool.js";
import { heldNodes, type MoEService } from "../../src/api/moe-service.js";
import type { TrainingJob } from "../../src/api/training-job.js";
import type { KubeClient } from "../../src/kube/client.js";
import { hasLabels, keyString, type Node, type ObjectKey } from "../../src/kube/objects.js";
import type { ServiceRef } from "../../src/protocol/subjects.js";
import { sumOf } from "../../src/support/collections.js";
import { refOf, serviceOf } from "./names.js";

interface Claim {
  service: ServiceRef;
  /** The job that holds the nodes, if the service itself does not. */
  trainingJob?: string;
  pool: string;
  nodes: string[];
}

/**
 * Tracks which service or job holds which node. The statuses are the record, and this adds the allocations still being
 * written. It is synchronous, so two services never get the same node, or half a unit each. It emits `change` when
 * an allocation changes, and with the node's name when a Node does.
 */
export class NodeAllocator extends EventEmitter<{ change: [node?: string] }> {
  private readonly claims = new Map<string, Claim>();
  private readonly holders = new Map<string, Claim>();
  private usable = new WeakMap<GPUPool["spec"], string[]>();
  private readonly cleanups: (() => void)[];

  constructor(private readonly client: KubeClient) {
    super();
    for (const service of client.list("MoEService")) {
      this.assign(service, service.status?.units.flatMap(heldNodes) ?? []);
    }
    for (const job of client.list("TrainingJob")) this.assignToJob(job, job.status?.pool, job.status?.nodes ?? []);
    this.cleanups = [
      client.watch("TrainingJob", (current, previous) => {
        if (previous && !current) this.assignToJob(previous, undefined, []);
      }),
      client.watch("Node", (current, previous) => this.nodeChanged(current, previous)),
      client.watch("MoEService", (current, previous) => {
        if (previous && !current) this.assign(previous, []);
      }),
    ];
  }

  /** The nodes that a service may still take, in order of name. */
  free(pool: GPUPool): string[] {
    const free = this.usableNodes(pool).filter((node) => !this.holders.has(node));
    const { maxNodes } = pool.spec;
    if (maxNodes === undefined) return free;
    const claims = [...this.claims.values()].filter((claim) => claim.pool === pool.metadata.name);
    return free.slice(0, Math.max(0, maxNodes - sumOf(claims, ({ nodes }) => nodes.length)));
  }

  /** Makes these all the nodes that the service holds. */
  assign({ metadata, spec }: MoEService, nodes: string[]): void {
    this.record(
      keyString(metadata),
      nodes.length > 0 ? { service: refOf(metadata), pool: spec.pool, nodes } : undefined,
    );
  }

  assignToJob(job: TrainingJob, pool: string | undefined, nodes: string[]): void {
    const claim =
      pool && nodes.length > 0 ? { service: serviceOf(job), trainingJob: job.metadata.name, pool, nodes } : undefined;
    this.record(`${keyString(job.metadata)} job`, claim);
  }

  holderOf(node: string): ObjectKey | undefined {
    return this.holders.get(node)?.service;
  }

  /** Pools may overlap, so this also names services of other pools that hold nodes of this one. */
  holdersOf(pool: GPUPool): GPUPoolStatus["holders"] {
    const usable = new Set(this.usableNodes(pool));
    return [...this.claims]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([, { service, trainingJob, nodes, pool: name }]) => ({
        namespace: service.namespace,
        service: service.name,
        ...(trainingJob && { trainingJob }),
        nodes: name === pool.metadata.name ? nodes : nodes.filter((node) => usable.has(node)),
      }))
      .filter(({ nodes }) => nodes.length > 0);
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
  }

  private record(key: string, claim: Claim | undefined): void {
    const before = this.claims.get(key);
    if (isDeepStrictEqual(before, claim)) return;
    for (const node of before?.nodes ?? []) this.holders.delete(node);
    this.claims.delete(key);
    if (claim) {
      this.claims.set(key, claim);
      for (const node of claim.nodes) this.holders.set(node, claim);
    }
    this.emit("change");
  }

  private usableNodes({ spec }: GPUPool): string[] {
    const names =
      this.usable.get(spec) ??
      this.client
        .list("Node")
        .filter((node) => !nodeFault(spec, node))
        .map(({ metadata }) => metadata.name)
        .sort();
    this.usable.set(spec, names);
    return names;
  }

  private nodeChanged(current: Node | undefined, previous: Node | undefined): void {
    const pools = this.client.list("GPUPool");
    if (pools.every(({ spec }) => nodeFault(spec, current) === nodeFault(spec, previous))) return;
    this.usable = new WeakMap();
    this.emit("change", (current ?? previous)?.metadata.name);
  }
}

type Taint = NonNullable<Node["spec"]["taints"]>[number];

/** Why a node should not run the pool's pods, as words that follow its name in a message, such as "is cordoned". */
export function nodeFault(pool: GPUPoolSpec, node: Node | undefined): string | undefined {
  if (!node || node.metadata.deletionTimestamp) return "is gone";
  if (!hasLabels(node, pool.nodeSelector)) return "does not match the pool's nodeSelector";
  if (node.spec.unschedulable) return "is cordoned";
  if (node.status?.conditions?.some(({ type, status }) => type === "Ready" && status !== "True")) return "is not ready";
  const taint = node.spec.taints?.find((one) => one.effect !== "PreferNoSchedule" && !tolerates(pool, one));
  if (taint) return `has the taint ${taint.key}`;
  const resource = deviceResourceOf(pool);
  const devices = quantityValue(node.status?.allocatable?.[resource] ?? "0");
  return devices >= pool.devicesPerNode ? undefined : `has ${devices} ${resource}, not ${pool.devicesPerNode}`;
}

function tolerates({ tolerations = [] }: GPUPoolSpec, taint: Taint): boolean {
  return tolerations.some(
    ({ key, operator, value = "", effect }) =>
      (!effect || effect === taint.effect) &&
      (!key || key === taint.key) &&
      (operator === "Exists" || value === (taint.value ?? "")),
  );
}
