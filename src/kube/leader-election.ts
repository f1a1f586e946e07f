import { type Clock, sleep } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import type { Logger } from "../support/log.js";
import { hasStatus, type RestClient, resourcePath } from "./rest-client.js";

interface Lease {
  metadata: { name: string; resourceVersion?: string };
  spec: {
    holderIdentity?: string;
    leaseDurationSeconds?: number;
    acquireTime?: string;
    renewTime?: string;
    leaseTransitions?: number;
  };
}

export interface LeaderElectorOptions {
  namespace: string;
  name: string;
  /** This is unique to the process: a restarted pod must not take its predecessor's lease for its own. */
  identity: string;
  leaseSeconds: number;
  clock: Clock;
  log: Logger;
}

const leases = { apiVersion: "coordination.k8s.io/v1", plural: "leases" };

/** A MicroTime must have six fractional digits. */
const microTime = (ms: number): string => new Date(ms).toISOString().replace("Z", "000Z");

/**
 * Elects one leader by a Lease. A standby measures the lease's age on its own clock, from when it last saw the lease
 * change, so the machines' clocks need not agree. A leader that cannot renew stops after two thirds of the duration.
 */
export class LeaderElector {
  private seen?: { version?: string; atMs: number };
  private renewedAtMs = Number.NEGATIVE_INFINITY;
  private readonly path: string;
  private readonly retryMs: number;
  private readonly termMs: number;

  constructor(
    private readonly api: Pick<RestClient, "find" | "create" | "replace">,
    private readonly options: LeaderElectorOptions,
  ) {
    this.path = resourcePath(leases, options.namespace, options.name);
    this.retryMs = (options.leaseSeconds * 1000) / 8;
    this.termMs = (options.leaseSeconds * 1000 * 2) / 3;
  }

  get isLeader(): boolean {
    return this.options.clock.now() < this.renewedAtMs + this.termMs;
  }

  /** Resolves when this process leads, or rejects with the signal's reason. */
  async acquire(signal: AbortSignal): Promise<void> {
    while ((await this.attempt()) !== "held") await sleep(this.options.clock, this.retryMs, signal);
  }

  /** Renews until `signal` aborts. Rejects as soon as another process might lead. */
  async hold(signal: AbortSignal): Promise<void> {
    const { clock, namespace, name } = this.options;
    const ended = new AbortController();
    const renew = async (): Promise<void> => {
      do await sleep(clock, this.retryMs, ended.signal);
      while ((await this.attempt()) !== "taken");
    };
    const expire = async (): Promise<void> => {
      while (this.isLeader) await sleep(clock, this.renewedAtMs + this.termMs - clock.now(), signal);
    };
    await Promise.race([renew(), expire()]).catch(() => {});
    ended.abort();
    if (signal.aborted) return;
    this.renewedAtMs = Number.NEGATIVE_INFINITY;
    throw new Error(`lost the lease ${namespace}/${name}`);
  }

  /** Lets a standby take over at once. Call it only after the last write. */
  async release(): Promise<void> {
    this.renewedAtMs = Number.NEGATIVE_INFINITY;
    const signal = AbortSignal.timeout(this.termMs);
    const lease = await this.api.find<Lease>(this.path, signal);
    if (lease?.spec.holderIdentity !== this.options.identity) return;
    await this.api.replace(this.path, { ...lease, spec: { ...lease.spec, holderIdentity: "" } }, signal);
  }

  private async attempt(): Promise<"held" | "taken" | "unknown"> {
    const { clock, namespace, name, log } = this.options;
    const startMs = clock.now();
    const signal = AbortSignal.timeout(Math.ceil(this.termMs / 2));
    try {
      const lease = await this.api.find<Lease>(this.path, signal);
      if (lease && this.isTaken(lease)) return "taken";
      const spec = this.claim(lease?.spec);
      if (lease) await this.api.replace(this.path, { ...lease, spec }, signal);
      else await this.api.create(resourcePath(leases, namespace), { metadata: { name }, spec }, signal);
      this.renewedAtMs = startMs;
      return "held";
    } catch (error) {
      if (!hasStatus(error, 409)) log.warn({ cause: messageOf(error) }, "cannot update the lease");
      return "unknown";
    }
  }

  private isTaken({ metadata, spec }: Lease): boolean {
    const nowMs = this.options.clock.now();
    if (!this.seen || this.seen.version !== metadata.resourceVersion) {
      this.seen = { version: metadata.resourceVersion, atMs: nowMs };
    }
    if (!spec.holderIdentity || spec.holderIdentity === this.options.identity) return false;
    return nowMs < this.seen.atMs + (spec.leaseDurationSeconds ?? 0) * 1000;
  }

  private claim(previous?: Lease["spec"]): Lease["spec"] {
    const { identity, leaseSeconds, clock } = this.options;
    const renewTime = microTime(clock.now());
    if (previous?.holderIdentity === identity) return { ...previous, renewTime };
    return {
      holderIdentity: identity,
      leaseDurationSeconds: leaseSeconds,
      acquireTime: renewTime,
      renewTime,
      leaseTransitions: previous ? (previous.leaseTransitions ?? 0) + 1 : 0,
    };
  }
}
