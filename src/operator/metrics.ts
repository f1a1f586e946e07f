import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from "prom-client";

/** What the gauges read at each scrape. */
export interface OperatorState {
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
    new Gauge({
      name: "moeshift_operator_leader",
      help: "1 on the replica that holds the Lease.",
      registers: this.registers,
      collect(): void {
        this.set(Number(state.isLeader()));
      },
    });
    this.gaugeBy(
      "controller",
      "moeshift_operator_queue_depth",
      "Objects that wait for a reconcile.",
      state.queueDepths,
    );
    this.gaugeBy(
      "server",
      "moeshift_operator_connected",
      "1 while this replica reaches the server.",
      state.connections,
    );
  }

  reconciled({ controller, seconds, failed }: { controller: string; seconds: number; failed: boolean }): void {
    this.reconciles.observe({ controller, result: failed ? "error" : "success" }, seconds);
  }

  private gaugeBy(label: string, name: string, help: string, read: () => Record<string, number | boolean>): void {
    new Gauge({
      name,
      help,
      labelNames: [label],
      registers: this.registers,
      collect(): void {
        for (const [key, value] of Object.entries(read())) this.set({ [label]: key }, Number(value));
      },
    });
  }
}
