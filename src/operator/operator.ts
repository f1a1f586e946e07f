import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { hostname } from "node:os";
import express from "express";
import { startControllers } from "../../controllers/index.js";
import { type Crd, crdOf, digestAnnotation } from "../api/crdgen/crd.js";
import { resourceDefinitions } from "../api/kinds.js";
import { connectBus } from "../distributed/bus/bus.js";
import { CachedClient } from "../kube/cached-client.js";
import { LeaderElector } from "../kube/leader-election.js";
import type { Manager } from "../kube/manager.js";
import { type RestClient, resourcePath } from "../kube/rest-client.js";
import type { Bus } from "../protocol/bus.js";
import { withDeadline } from "../support/async.js";
import { systemClock as clock, every } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import { listen } from "../support/http.js";
import type { Logger } from "../support/log.js";
import { LazyBus } from "./lazy-bus.js";
import { OperatorMetrics, registerResourceMetrics } from "./metrics.js";
import { KubernetesPlatform } from "./platform.js";
import type { OperatorSettings } from "./settings.js";

const resyncMs = 30_000;
const stopTimeoutMs = 20_000;
const crdType = { apiVersion: "apiextensions.k8s.io/v1", plural: "customresourcedefinitions" };

/** One replica of the operator. It serves probes and metrics, and runs the controllers while it holds the Lease. */
export class Operator {
  private readonly client: CachedClient;
  private readonly elector: LeaderElector;
  private readonly platform: KubernetesPlatform;
  private readonly metrics: OperatorMetrics;
  private reachedApi = false;
  private leadership?: { bus: Bus; manager: Manager };

  constructor(
    private readonly api: RestClient,
    private readonly settings: OperatorSettings,
    private readonly log: Logger,
  ) {
    const { namespace, watchNamespace, lease } = settings;
    const { name, seconds: leaseSeconds } = lease;
    const identity = `${hostname()}_${randomUUID()}`;
    this.platform = new KubernetesPlatform(settings, log);
    this.elector = new LeaderElector(api, { namespace, name, leaseSeconds, identity, clock, log });
    this.metrics = new OperatorMetrics({
      isLeader: () => this.elector.isLeader,
      queueDepths: () => this.leadership?.manager.depth() ?? {},
      connections: () => ({
        ...(this.leadership && { nats: this.leadership.bus.connected }),
        ...(this.platform.redisUsers && { redis: this.platform.redisUsers.connected }),
      }),
    });
    const onWatchFailure = (kind: string): void => this.metrics.watchFailures.inc({ kind });
    this.client = new CachedClient(api, { namespace: watchNamespace, onWatchFailure, clock, log });
    registerResourceMetrics(this.metrics.registry, this.client);
  }

  /** Resolves once `signal` has stopped it. Rejects if it loses the Lease, and the process must then end at once. */
  async run(host: string, signal: AbortSignal): Promise<void> {
    await this.serveProbes(host);
    this.repeat("check the CRDs", () => this.checkCrds());
    this.log.info("standing by");
    await this.elector.acquire(signal).catch(() => {});
    if (!this.elector.isLeader) return;

    const doneLeading = new AbortController();
    await Promise.all([this.elector.hold(doneLeading.signal), this.lead(signal).finally(() => doneLeading.abort())]);
    await this.elector.release().catch((error) => this.log.warn({ cause: messageOf(error) }, "the lease must expire"));
  }

  private get isReady(): boolean {
    return this.elector.isLeader ? this.leadership !== undefined : this.reachedApi;
  }

  private async lead(signal: AbortSignal): Promise<void> {
    const { client, platform, log } = this;
    log.info("leading");
    const stopPublishing = this.repeat("configure NATS", () => this.publishNatsAccounts());
    // Informers start only now, because whatever cut off the last leader may have left a standby's watches stale too.
    await client.start(signal);
    if (signal.aborted) return;
    const bus = new LazyBus(() => connectBus(platform.natsAccess(), { name: "operator", log }), log);
    const manager = startControllers({
      client,
      bus,
      clock,
      log,
      platform,
      onReconcile: (outcome) => this.metrics.reconciled(outcome),
    });
    this.leadership = { bus, manager };
    await once(signal, "abort");
    stopPublishing();
    await withDeadline(
      manager.stop().then(() => client.events.flush()),
      stopTimeoutMs,
      "the last reconciles",
    );
    await bus.close();
  }

  private async serveProbes(host: string): Promise<void> {
    const { registry } = this.metrics;
    const app = express()
      .disable("x-powered-by")
      .get("/healthz", (_, response) => response.sendStatus(200))
      .get("/readyz", (_, response) => response.sendStatus(this.isReady ? 200 : 503))
      .get("/metrics", async (_, response) => response.type(registry.contentType).send(await registry.metrics()));
    await listen(createServer(app), host, this.settings.port);
  }

  private repeat(purpose: string, work: () => Promise<void>): () => void {
    const attempt = (): void =>
      void work().catch((error) => this.log.error({ cause: messageOf(error) }, `cannot ${purpose}`));
    attempt();
    return every(clock, resyncMs, attempt);
  }

  /** Warns of CRDs that are missing or from another release. The API server drops the fields that an old one lacks. */
  private async checkCrds(): Promise<void> {
    const crds: string[] = [];
    for (const { metadata } of Object.values(resourceDefinitions).map(crdOf)) {
      const installed = await this.api.find<Crd>(resourcePath(crdType, undefined, metadata.name));
      const digest = installed?.metadata.annotations?.[digestAnnotation];
      if (digest !== metadata.annotations?.[digestAnnotation]) crds.push(metadata.name);
    }
    this.reachedApi = true;
    this.metrics.staleCrds.set(crds.length);
    if (crds.length > 0) this.log.warn({ crds }, "these CRDs are missing or from another release; apply crds/");
  }

  private async publishNatsAccounts(): Promise<void> {
    const { namespace, natsConfigMap: name } = this.settings;
    if (!name) return;
    const path = resourcePath({ apiVersion: "v1", plural: "configmaps" }, namespace, name);
    const accounts = this.platform.account?.serverConfig();
    const { data } = await this.api.get<{ data?: Record<string, string> }>(path);
    if (data?.["accounts.conf"] !== accounts) await this.api.merge(path, { data: { "accounts.conf": accounts } });
  }
}
