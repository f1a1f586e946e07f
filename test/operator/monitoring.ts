import { readFileSync } from "node:fs";
import { parse } from "yaml";

export const alertsFile = "charts/moeshift/monitoring/alerts.yaml";
export const alerts = parse(readFileSync(alertsFile, "utf8"));
export const dashboard = JSON.parse(readFileSync("charts/moeshift/monitoring/dashboard.json", "utf8"));

export const rules = alerts.groups.flatMap((group) => group.rules);
export const targets = dashboard.panels.flatMap((panel) => panel.targets ?? []);
