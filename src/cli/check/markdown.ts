import { readFileSync, writeFileSync } from "node:fs";
import { stringify } from "yaml";
import type { GPUPool } from "../../api/gpu-pool.js";
import type { MoEService } from "../../api/moe-service.js";
import { releases } from "../../protocol/outside-settings.js";
import type { Layout, Strategy } from "../../protocol/unit.js";
import { codeOf, InputError, messageOf } from "../../support/errors.js";
import { packagePath } from "../../support/package-path.js";
import { redactSpec, redactText } from "./redact.js";
import { findingsOf, type Measurements, measurementLines } from "./report.js";

/** All that a check has learnt so far. */
export interface CheckRecord extends Measurements {
  name: string;
  startedAt: Date;
  settings: { unit: number; to?: Layout; strategy?: Strategy; streams: number; tokens: number };
  service?: MoEService;
  pool?: GPUPool;
  /** Why it did not reach its end. */
  cutShort?: string;
}

export function writeReport(path: string, record: CheckRecord): void {
  const text = markdownOf(record);
  try {
    writeFileSync(path, text);
  } catch (error) {
    throw new InputError(`cannot write the report to ${path} (${codeOf(error) ?? messageOf(error)})`);
  }
}

/** Text from the service goes only in code blocks, where Markdown leaves it as it is. */
export function markdownOf(record: CheckRecord): string {
  const { name, startedAt, settings, service, pool, layouts, switches, cutShort } = record;
  const { shown, hidden = [] } = service ? redactSpec(service.spec) : {};
  const conceal = (text: string): string => redactText(text, [...hidden, process.env.MOESHIFT_API_KEY ?? ""]);
  const lines = (all: string[]): string => (all.length > 0 ? codeBlock("text", conceal(all.join("\n"))) : "None.");
  const readable = (_key: unknown, value: unknown): unknown => {
    if (typeof value === "string") return conceal(value);
    return typeof value === "number" ? Number(value.toFixed(4)) : value;
  };
  const yaml = (value: unknown): string =>
    value ? codeBlock("yaml", stringify(value, readable, { lineWidth: 0 }).trimEnd()) : "It could not be read.";

  const findings = [...findingsOf(record), ...(cutShort ? [`The check did not finish: ${cutShort}`] : [])];
  const verdict = cutShort ? "did not finish" : findings.length > 0 ? "failed" : "passed";
  const { version }: { version: string } = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));
  const run = { moeshift: version, node: process.version, startedAt: startedAt.toISOString(), service: name };
  const { conditions = [], units = [] } = service?.status ?? {};
  const sections = {
    Run: yaml({ ...run, ...(service && engineOf(service)), ...settings }),
    Findings: lines(findings),
    Measurements: lines(measurementLines(record)),
    Figures: yaml({ layouts, switches }),
    "Conditions and limitations": lines(
      conditions.map(({ type, status, reason, message }) => `${type}=${status} (${reason}): ${message}`),
    ),
    Units: yaml(service && units.map(({ lastFailure: _, target: __, ...unit }) => unit)),
    "Last failure": lines(
      units.flatMap(({ index, lastFailure }) => (lastFailure ? `unit ${index}: ${lastFailure}` : [])),
    ),
    "The service's spec": yaml(shown),
    "The pool's spec": yaml(pool?.spec),
  };
  return [
    `# moeshift check: ${verdict}`,
    "Values of variables, and arguments that look like credentials, are left out. Names, paths and the engine's log are not.",
    ...Object.entries(sections).map(([title, body]) => `## ${title}\n\n${body}`),
  ]
    .join("\n\n")
    .concat("\n");
}

function engineOf({ spec: { engine, image } }: MoEService): object {
  const stock = engine === "builtin" ? "the operator's own" : `the stock image of ${engine} ${releases[engine]}`;
  return { engine, image: image ?? `${stock}, or none in local mode` };
}

function codeBlock(language: string, text: string): string {
  const fence = "`".repeat(Math.max(2, ...(text.match(/`+/g) ?? []).map(({ length }) => length)) + 1);
  return `${fence}${language}\n${text}\n${fence}`;
}
