import { readdirSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, it } from "vitest";
import { stringify } from "yaml";
import { alertsFile, rules, targets } from "../operator/monitoring.js";
import { cachedFolder } from "../support/cache.js";
import { scratchFolder } from "../support/fixtures.js";
import { output } from "./harness/processes.js";

/** Prometheus's own checker: from PATH, or unpacked from Debian's package, whose install would start a server. */
async function promtool(words: string, content: object) {
  const file = join(scratchFolder(), "rules.yaml");
  writeFileSync(file, stringify(content));
  const installed = (await output(["sh", "-c", "command -v promtool || true"])).trim();
  const unpacked = () =>
    cachedFolder("promtool", async (cwd) => {
      await output(["apt-get", "update"]);
      const hasOwnPackage = (await output(["apt-cache", "pkgnames", "promtool"])).trim() !== "";
      await output(["apt-get", "download", hasOwnPackage ? "promtool" : "prometheus"], { cwd });
      await output(["dpkg-deb", "--extract", ...readdirSync(cwd), "."], { cwd });
    });
  return output([installed || join(await unpacked(), "usr/bin/promtool"), ...words.split(" "), file]);
}

it("Prometheus accepts every query of the dashboard", async () => {
  const queries = targets.map(({ expr }, i) => ({ record: `q${i}`, expr: expr.replaceAll("$__rate_interval", "2m") }));
  const verdict = await promtool("check rules", { groups: [{ name: "dashboard", rules: queries }] });
  expect(verdict).toContain(`SUCCESS: ${targets.length} rules found`);
});

const demo = 'namespace="team",moeservice="demo"';

/** A series, the values that it has minute by minute when all is well, and the alert that other values raise. */
const series = [
  ["moeshift_operator_leader", "1+0", "0+0", "MoeshiftNoLeader"],
  ['moeshift_operator_connected{server="nats"}', "1+0", "0+0", "MoeshiftNatsUnreachable"],
  ['moeshift_operator_reconcile_seconds_count{controller="c",result="success"}', "0+10"],
  ['moeshift_operator_reconcile_seconds_count{controller="c",result="error"}', "0+1", "0+5", "MoeshiftReconcilesFail"],
  ["moeshift_operator_stale_crds", "0+0", "1+0", "MoeshiftStaleCrds"],
  [`moeshift_service_units{${demo},state="desired"}`, "2+0"],
  [`moeshift_service_units{${demo},state="ready"}`, "1+0", "0+0", "MoeshiftServiceDown"],
  ['moeshift_service_units{namespace="team",moeservice="asleep",state="desired"}', "0+0"],
  ['moeshift_service_units{namespace="team",moeservice="asleep",state="ready"}', "0+0"],
  [`moeshift_service_ready{${demo}}`, "1+0", "0+0", "MoeshiftServiceNotReady"],
  [`moeshift_gateway_requests_total{${demo},status="200"}`, "0+100"],
  [`moeshift_gateway_requests_total{${demo},status="400"}`, "0+50"],
  [`moeshift_gateway_requests_total{${demo},status="503"}`, "0+1", "0+20", "MoeshiftRequestsFail"],
  ...[
    ["time_to_first_token", "MoeshiftFirstTokenGoalMissed"],
    ["time_per_token", "MoeshiftPerTokenGoalMissed"],
  ].flatMap(([goal, alert]) => [
    [`moeshift_service_goal_seconds{${demo},pod="operator",tier="chat",goal="${goal}"}`, "0.5+0"],
    [`moeshift_gateway_${goal}_seconds_count{${demo},pod="gateway",tier="chat"}`, "0+10"],
    [`moeshift_gateway_${goal}_seconds_sum{${demo},pod="gateway",tier="chat"}`, "0+4", "0+6", alert],
  ]),
  [`moeshift_service_switches_total{${demo},to="tp",result="failed"}`, "1+0", "0+1", "MoeshiftSwitchesFail"],
  [`moeshift_gateway_journal_errors_total{${demo}}`, "3+0", "0+1", "MoeshiftJournalFails"],
];

it("Prometheus raises no alert when all is well, and each alert for its own fault alone", async () => {
  const faults = series.flatMap(([, , , alert]) => alert ?? []);
  expect(faults).toEqual(rules.map(({ alert }) => alert));
  const tests = [undefined, ...faults].map((fault) => ({
    interval: "1m",
    input_series: series.map(([name, well, ill, alert]) => ({
      series: name,
      values: `${alert && alert === fault ? ill : well}x70`,
    })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: "65m",
        exp_samples: fault ? [{ labels: `{alertname="${fault}"}`, value: 1 }] : [],
      },
    ],
  }));
  expect(await promtool("test rules", { rule_files: [resolve(alertsFile)], tests })).toContain("SUCCESS");
});
