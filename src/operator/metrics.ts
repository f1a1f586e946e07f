import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from "prom-client";
import { serviceTiers } from "../../controllers/pods/gateway.js";
import { serviceOf } from "../../controllers/shared/names.js";
import { conditionOf, isFinished } from "../api/meta.js";
import type { KubeClient } from "../kube/client.js";
import type { ObjectKey, ObjectsByKind } from "../kube/objects.js";
import { layouts, strategies } from "../protocol/unit.js";

/** What the gauges read at each scrape. */
interface OperatorState {
  isLeader(): boolean;
  queueDepths(): Record<string, number>;
  connections(): Record<string, boolean>;
}

export class OperatorMetrics {
  readonly registry = new Registry();
  private readonly registers = [this.registry];
  readonly watchFailures = new Counter({
    name: "moeshift_operator_watch_failures_total",
    help: "Lists and watches of the API server that failed or fell silent.",
    labelNames: ["kind"],
    registers: this.registers,
  });
  readonly staleCrds = new Gauge({
    name: "moeshift_operator_stale_crds",
    help: "CRDs that are missing or belong to another release.",
    registers: this.registers,
  });
  private readonly reconciles = new Histogram({
    name: "moeshift_operator_reconcile_seconds",
    help: "Time that reconciles took.",
    labelNames: ["controller", "result"],
    buckets: [0.001, 0.01, 0.1, 1, 10],
    registers: this.registers,
  });

  constructor(state: OperatorState) {
    collectDefaultMetrics({ register: this.registry });
    collectedGauge(this.registry, ["moeshift_operator_leader", "1 on the replica that holds the Lease."], () => [
      [{}, Number(state.isLeader())],
    ]);
    const { queueDepths, connections } = state;
    this.gaugeBy("controller", "moeshift_operator_queue_depth", "Objects that wait for a reconcile.", queueDepths);
    this.gaugeBy("server", "moeshift_operator_connected", "1 while this replica reaches the server.", connections);
  }

  reconciled({ controller, seconds, failed }: { controller: string; seconds: number; failed: boolean }): void {
    this.reconciles.observe({ controller, result: failed ? "error" : "success" }, seconds);
  }

  private gaugeBy(label: string, name: string, help: string, read: () => Record<string, number | boolean>): void {
    collectedGauge(this.registry, [name, help, label], () =>
      Object.entries(read()).map(([key, value]) => [{ [label]: key }, Number(value)]),
    );
  }
}

type Labels = Record<string, string>;
type Reading = [labels: Labels, value: number | undefined];
type GaugeDescription = [name: string, help: string, ...labelNames: string[]];

/** Registers a gauge whose series are read anew at each scrape. A reading without a value gives no series. */
function collectedGauge(
  registry: Registry,
  [name, help, ...labelNames]: GaugeDescription,
  read: () => Reading[],
): void {
  new Gauge({
    name,
    help,
    labelNames,
    registers: [registry],
    collect(): void {
      this.reset();
      for (const [labels, value] of read()) if (value !== undefined) this.set(labels, value);
    },
  });
}

/** Prometheus gives `service` and `job` meanings of its own, so labels take the names of the kinds. */
const serviceLabels = ["namespace", "moeservice"];

function labelsOf({ namespace = "default" }: ObjectKey, moeservice: string): Labels {
  return { namespace, moeservice };
}

/** Exports the resources as metrics. Only the leader has them in its caches, so each series comes from one replica. */
export function registerResourceMetrics(registry: Registry, client: KubeClient): void {
  const gauge = <K extends "MoEService" | "RolloutJob" | "TrainingJob">(
    kind: K,
    [name, help, ...labelNames]: GaugeDescription,
    read: (object: ObjectsByKind[K]) => Reading[],
  ): void =>
    collectedGauge(registry, [name, help, ...serviceLabels, ...labelNames], () =>
      client.list(kind).flatMap((object) => {
        const { metadata, spec } = object;
        const own = labelsOf(metadata, "service" in spec ? spec.service : metadata.name);
        return read(object).map(([labels, value]): Reading => [{ ...own, ...labels }, value]);
      }),
    );

  gauge("MoEService", ["moeshift_service_ready", "1 while all of the present spec serves."], (service) => [
    [{}, Number(conditionOf(service, "Ready")?.status === "True")],
  ]);
  gauge("MoEService", ["moeshift_service_units", "Units that should exist, and that serve.", "state"], ({ status }) => [
    [{ state: "desired" }, status?.desiredReplicas],
    [{ state: "ready" }, status?.readyReplicas],
  ]);
  gauge("MoEService", ["moeshift_service_goal_seconds", "A tier's latency goals.", "tier", "goal"], ({ spec }) =>
    serviceTiers(spec).flatMap(({ name: tier, timeToFirstTokenMs, timePerTokenMs }): Reading[] => [
      [{ tier, goal: "time_to_first_token" }, timeToFirstTokenMs && timeToFirstTokenMs / 1000],
      [{ tier, goal: "time_per_token" }, timePerTokenMs && timePerTokenMs / 1000],
    ]),
  );
  // A loop may leave thousands of finished RolloutJobs behind.
  gauge("RolloutJob", ["moeshift_rollout_done_ratio", "Of an unfinished job's samples.", "rolloutjob"], (job) => {
    const { samplesDone = 0, samplesTotal } = job.status ?? {};
    return samplesTotal && !isFinished(job) ? [[{ rolloutjob: job.metadata.name }, samplesDone / samplesTotal]] : [];
  });
  gauge("TrainingJob", ["moeshift_training_reward", "The latest step's mean reward.", "trainingjob"], (job) => [
    [{ trainingjob: job.metadata.name }, job.status?.reward],
  ]);
  countSwitches(registry, client);
}

function countSwitches(registry: Registry, client: KubeClient): void {
  const counter = (name: string, help: string, ...labelNames: string[]): Counter =>
    new Counter({ name, help, labelNames: [...serviceLabels, ...labelNames], registers: [registry] });
  const switches = counter("moeshift_service_switches_total", "LayoutSwitches that have finished.", "to", "result");
  const pauses = new Histogram({
    name: "moeshift_service_switch_pause_seconds",
    help: "How long switches stopped the tokens.",
    labelNames: serviceLabels,
    buckets: [0.01, 0.1, 1, 10, 100, 1000],
    registers: [registry],
  });
  const byStrategy = (name: string, help: string): Counter => counter(name, help, "strategy");
  const succeeded = byStrategy("moeshift_service_strategy_switches_total", "Switches that succeeded, by strategy.");
  const movedBytes = byStrategy("moeshift_service_switch_moved_bytes_total", "Weights and KV that they moved.");
  const recomputedTokens = byStrategy(
    "moeshift_service_switch_recomputed_tokens_total",
    "Tokens that were prefilled again because of them.",
  );

  // Series start at zero with their service, or `increase` would miss each one's first switch.
  client.watch("MoEService", (current, previous) => {
    const { metadata } = current ?? previous ?? {};
    if (!metadata || (current && previous)) return;
    const labels = labelsOf(metadata, metadata.name);
    const addOrRemove = (metric: Counter, more: Labels): void =>
      current ? metric.inc({ ...labels, ...more }, 0) : metric.remove({ ...labels, ...more });
    for (const to of layouts) for (const result of ["succeeded", "failed"]) addOrRemove(switches, { to, result });
    for (const metric of [succeeded, movedBytes, recomputedTokens]) {
      for (const strategy of strategies) addOrRemove(metric, { strategy });
    }
    if (current) pauses.zero(labels);
    else pauses.remove(labels);
  });

  client.watch("LayoutSwitch", (current, previous) => {
    if (!current?.status || !previous || !isFinished(current) || isFinished(previous)) return;
    if (!client.get("MoEService", serviceOf(current))) return;
    const { phase, plan, pauseMs, bytesMoved = 0, tokensRecomputed = 0 } = current.status;
    const labels = labelsOf(current.metadata, current.spec.service);
    switches.inc({ ...labels, to: current.spec.to, result: phase === "Succeeded" ? "succeeded" : "failed" });
    if (plan && pauseMs !== undefined) pauses.observe(labels, pauseMs / 1000);
    if (!plan || phase !== "Succeeded") return;
    const withStrategy = { ...labels, strategy: plan.strategy };
    succeeded.inc(withStrategy);
    movedBytes.inc(withStrategy, bytesMoved);
    recomputedTokens.inc(withStrategy, tokensRecomputed);
  });
}
