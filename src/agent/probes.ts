import express, { type Express } from "express";
import { collectDefaultMetrics, Gauge, Registry } from "prom-client";
import type { AgentReport } from "../protocol/reports.js";
import { layouts } from "../protocol/unit.js";
import type { Agent } from "./agent.js";

interface Reading {
  labels?: Record<string, string>;
  value: number;
}

const gauges: { name: string; help: string; labelNames?: string[]; read(report: AgentReport): Reading[] }[] = [
  {
    name: "moeshift_agent_layout",
    help: "1 for the layout that the agent serves, 0 for the others",
    labelNames: ["layout"],
    read: ({ phase, arrangement }) =>
      layouts.map((layout) => ({
        labels: { layout },
        value: Number(phase === "serving" && arrangement?.layout === layout),
      })),
  },
  {
    name: "moeshift_agent_sequences",
    help: "Sequences on this agent",
    labelNames: ["state"],
    read: ({ signals }) =>
      (["running", "waiting"] as const).map((state) => ({ labels: { state }, value: signals[state] })),
  },
  {
    name: "moeshift_agent_kv_used_tokens",
    help: "Tokens in the KV cache",
    read: ({ signals }) => [{ value: signals.kvTokensUsed }],
  },
  {
    name: "moeshift_agent_kv_capacity_tokens",
    help: "Tokens that the KV cache holds in the present layout",
    read: ({ signals, arrangement }) => [{ value: (arrangement && signals.kvTokenCapacity[arrangement.layout]) ?? 0 }],
  },
  {
    name: "moeshift_agent_expert_rows",
    help: "Rows that a device has put through its experts since the unit came to the ep layout",
    labelNames: ["device"],
    read: ({ signals }) =>
      (signals.expertRows ?? []).map((value, device) => ({ labels: { device: `${device}` }, value })),
  },
];

function createRegistry(agent: Agent): Registry {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  for (const { read, ...description } of gauges) {
    new Gauge({
      ...description,
      registers: [registry],
      collect(): void {
        this.reset();
        for (const { labels = {}, value } of read(agent.report())) this.set(labels, value);
      },
    });
  }
  return registry;
}

/** Serves the kubelet's liveness and readiness probes, and the metrics for Prometheus. */
export function createProbeServer(agent: Agent): Express {
  const registry = createRegistry(agent);
  return express()
    .disable("x-powered-by")
    .get("/healthz", (_request, response) => {
      response.type("text").send("ok\n");
    })
    .get("/readyz", (_request, response) => {
      const reason = agent.unreadyReason;
      response
        .status(reason ? 503 : 200)
        .type("text")
        .send(`${reason ?? "ok"}\n`);
    })
    .get("/metrics", async (_request, response) => {
      response.type(registry.contentType).send(await registry.metrics());
    });
}
