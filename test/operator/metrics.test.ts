import { describe, expect, it } from "vitest";
import { createProbeServer } from "../../src/agent/probes.js";
import { GatewayMetrics } from "../../src/gateway/metrics.js";
import { OperatorMetrics, registerResourceMetrics } from "../../src/operator/metrics.js";
import { World } from "../controllers/world.js";
import { serve } from "../support/http.js";
import { dashboard, rules, targets } from "./monitoring.js";

async function servingWithMetrics() {
  const world = await World.create();
  const { registry } = new OperatorMetrics({ isLeader: () => true, queueDepths: () => ({}), connections: () => ({}) });
  registerResourceMetrics(registry, world.cluster);
  await world.applyService({ tiers: [{ name: "chat", timePerToken: "25ms" }, { name: "batch" }] });
  await world.untilReady();
  const lines = async () => (await registry.metrics()).split("\n").filter((line) => line.includes('moeservice="'));
  return { world, registry, lines };
}

describe("the operator's metrics of resources", () => {
  const demo = 'namespace="default",moeservice="demo"';

  it("give a service's state and goals, and count each switch once, from zero", async () => {
    const { world, lines } = await servingWithMetrics();
    const succeeded = `moeshift_service_switches_total{${demo},to="tp",result="succeeded"}`;
    expect(await lines()).toEqual(
      expect.arrayContaining([
        `moeshift_service_ready{${demo}} 1`,
        `moeshift_service_units{${demo},state="ready"} 1`,
        `${succeeded} 0`,
      ]),
    );
    expect((await lines()).filter((line) => line.includes("goal="))).toEqual([
      `moeshift_service_goal_seconds{${demo},tier="chat",goal="time_per_token"} 0.025`,
    ]);
    await world.requestSwitch("s", { to: "tp" });
    const { pauseMs } = await world.untilSwitch("s", "Succeeded");
    await world.clock.advance(2000);
    expect(await lines()).toEqual(
      expect.arrayContaining([
        `${succeeded} 1`,
        `moeshift_service_switch_pause_seconds_sum{${demo}} ${pauseMs / 1000}`,
        `moeshift_service_strategy_switches_total{${demo},strategy="overlapped"} 1`,
        `moeshift_service_switch_moved_bytes_total{${demo},strategy="overlapped"} 208`,
        `moeshift_service_switch_recomputed_tokens_total{${demo},strategy="overlapped"} 6`,
        `moeshift_service_switch_recomputed_tokens_total{${demo},strategy="inPlace"} 0`,
      ]),
    );
  });

  it("end with the service", async () => {
    const { world, lines } = await servingWithMetrics();
    await world.cluster.delete(world.get("MoEService", "demo"));
    await world.until(() => expect(world.cluster.list("MoEService")).toEqual([]));
    expect(await lines()).toEqual([]);
  });
});

/** Every series that the operator, a gateway and an agent can export, with its labels once it is scraped. */
async function exportedSeries() {
  const { world, registry } = await servingWithMetrics();
  const series = new Map<string, string[]>();
  const scraped = ["namespace", "moeservice", "pod"];
  const add = (metrics, added: string[]) => {
    for (const { name, type, labelNames } of metrics.getMetricsAsArray()) {
      const labels = [...labelNames, ...added];
      if (type !== "histogram") series.set(name, labels);
      else
        series
          .set(`${name}_sum`, labels)
          .set(`${name}_count`, labels)
          .set(`${name}_bucket`, [...labels, "le"]);
    }
  };
  add(registry, []);
  add(new GatewayMetrics().registry, scraped);
  const text = await (await fetch(`${await serve(createProbeServer(world.agent(0)))}/metrics`)).text();
  for (const [, name, labels = ""] of text.matchAll(/^(\w+)(?:\{(.*)\})? /gm)) {
    series.set(name, [...scraped, ...all(labels, /(\w+)="/g)]);
  }
  return series;
}

const all = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, found]) => found);

it("the chart's alerts and dashboard name only metrics and labels that exist", async () => {
  const series = await exportedSeries();
  const queries = [
    ...rules.map(({ expr, annotations }) => [expr, all(JSON.stringify(annotations), /\$labels\.(\w+)/g)]),
    ...targets.map(({ expr, legendFormat }) => [expr, all(legendFormat, /\{\{(\w+)\}\}/g)]),
    ...dashboard.templating.list.slice(1).map(({ query, name }) => [query, [name]]),
  ];
  expect(queries.length).toBeGreaterThan(30);
  for (const [query, shown] of queries) {
    // A word with an underscore is a metric unless it is a function, a variable or quoted.
    const selectors = [...query.matchAll(/(?<![\w$"])([a-z]+_\w+)\b(?![("])(?:\{(.*?)\})?/g)];
    const grouped = all(query, /by \((.*?)\)/g).flatMap((labels) => labels.split(", "));
    expect(selectors, query).not.toEqual([]);
    for (const [, name, matchers = ""] of selectors) {
      const labels = [...all(matchers, /(\w+)[=!]~?=?"/g), ...grouped, ...shown];
      expect(series.get(name), `${name} in ${query}`).toEqual(expect.arrayContaining(labels));
      expect(series.has(name), name).toBe(true);
    }
  }
});
