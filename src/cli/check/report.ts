import { readFileSync, writeFileSync } from "node:fs";
import { stringify } from "yaml";
import type { GPUPool } from "../../api/gpu-pool.js";
import type { MoEService } from "../../api/moe-service.js";
import { engineVersions } from "../../protocol/engine-settings.js";
import type { Layout, Strategy } from "../../protocol/unit.js";
import { codeOf, InputError, messageOf } from "../../support/errors.js";
import { formatCount, formatDuration } from "../../support/format.js";
import { packagePath } from "../../support/process.js";
import { describeSwitchCost } from "../describe.js";
import type { SwitchedStreamsResult } from "./compare.js";
import { redactSpec, redactText } from "./redact.js";

/** What was measured in one layout. Times are medians over the streams. */
export interface CheckedLayout {
  layout: Layout;
  firstTokenMs: number;
  perTokenMs: number;
  /** The share of greedy tokens that match the first layout's. In low precision, streams can diverge at a near-tie. */
  sameTokens: number;
  /** The mean change in the likeliest tokens' logprobs from the first layout's, while the streams had not diverged. */
  logprobDeviation: number;
  fault?: string;
}

export interface CheckedSwitch {
  from: Layout;
  to: Layout;
  strategy?: Strategy;
  succeeded: boolean;
  seconds?: number;
  /** As the agents measured it, until the new layout could take requests. */
  pauseMs?: number;
  /** As a client saw it, so with the prefill of the replayed requests. */
  longestGapMs: number;
  requestsMoved?: number;
  bytesMoved?: number;
  tokensRecomputed?: number;
  fallbackReason?: string;
  /** How the streams that were in flight compare with undisturbed ones. */
  crossing?: SwitchedStreamsResult;
  streams: number;
  streamsBroken: number;
  fault?: string;
}

interface Measurements {
  /** In the order of the check, so each switch leaves the layout of the same index. */
  layouts: CheckedLayout[];
  switches: CheckedSwitch[];
}

export interface CheckReport extends Measurements {
  service: string;
  engine: string;
  passed: boolean;
  limitations?: string;
  /** Each reason why it failed. */
  findings: string[];
}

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

function layoutLine(result: CheckedLayout, index: number): string {
  const { layout, firstTokenMs, perTokenMs, sameTokens, logprobDeviation, fault } = result;
  if (fault) return `${layout}: ${fault}`;
  const same = `; ${Math.floor(100 * sameTokens)}% of greedy tokens as before, logprobs ${logprobDeviation.toFixed(3)} apart`;
  return `${layout}: first token in ${formatDuration(firstTokenMs)}, then one every ${formatDuration(perTokenMs)}${index > 0 ? same : ""}`;
}

function titleOf({ from, to, strategy }: CheckedSwitch): string {
  return `${from} → ${to}${strategy ? ` by ${strategy}` : ""}`;
}

function switchLines(result: CheckedSwitch): string[] {
  const { seconds = 0, longestGapMs, streams, streamsBroken, crossing, fault } = result;
  const traffic = `longest gap ${formatDuration(longestGapMs)}; ${streamsBroken} of ${streams} streams broken`;
  if (!result.succeeded) return [`${titleOf(result)} failed (${traffic}): ${fault}`];
  return [
    `${titleOf(result)} took ${formatDuration(1000 * seconds)}, ${describeSwitchCost(result)}; ${traffic}`,
    ...(crossing ? [`  ${crossingLine(crossing)}`] : []),
    ...(fault ? [`  ${fault}`] : []),
  ];
}

function crossingLine({ crossed, compared, differing, logprobDeviation, tolerance }: SwitchedStreamsResult): string {
  const logprobs = `logprobs at most ${logprobDeviation.toFixed(3)} apart, with a tolerance of ${tolerance.toFixed(3)}`;
  return `${formatCount(crossed, "stream")} crossed; ${differing} of ${compared} compared differ${compared > 0 ? `; ${logprobs}` : ""}`;
}

function measurementLines({ layouts, switches }: Measurements): string[] {
  return layouts.flatMap((layout, index) => {
    const leaving = switches[index];
    return [layoutLine(layout, index), ...(leaving ? switchLines(leaving) : [])];
  });
}

export function findingsOf({ layouts, switches }: Measurements): string[] {
  return [
    ...switches.flatMap((one) => (one.fault || !one.succeeded ? `${titleOf(one)}: ${one.fault ?? "it failed"}` : [])),
    ...layouts.flatMap(({ layout, fault }) => (fault ? `${layout}: ${fault}` : [])),
  ];
}

export function printReport(report: CheckReport): void {
  const { service, engine, passed, limitations } = report;
  for (const line of measurementLines(report)) console.log(line);
  if (limitations) console.log(`Limits: ${limitations}`);
  console.log(`${service} on ${engine} ${passed ? "passed" : "failed"}.`);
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
function markdownOf(record: CheckRecord): string {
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
  const stock = engine === "builtin" ? "the operator's own" : `the stock image of ${engine} ${engineVersions[engine]}`;
  return { engine, image: image ?? `${stock}, or none in local mode` };
}

function codeBlock(language: string, text: string): string {
  const fence = "`".repeat(Math.max(2, ...(text.match(/`+/g) ?? []).map(({ length }) => length)) + 1);
  return `${fence}${language}\n${text}\n${fence}`;
}
