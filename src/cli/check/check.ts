import { conditionOf } from "../../api/meta.js";
import type { MoEService, UnitStatus } from "../../api/moe-service.js";
import { longestOutageMs } from "../../api/outside-engine.js";
import { type Client, connect } from "../../client/client.js";
import type { Layout, Strategy } from "../../protocol/unit.js";
import { at } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import type { TargetOptions } from "../options.js";
import { findService, requestSwitch } from "../switch.js";
import { type CheckReport, type LayoutResult, printReport, type SwitchResult } from "./report.js";
import { agreement, burst, type Streamed, startsDifferently, type TrafficOptions, under } from "./traffic.js";

export interface CheckOptions extends TargetOptions {
  url?: string;
  unit: number;
  to?: Layout;
  strategy?: Strategy;
  streams: number;
  tokens: number;
  output?: "json";
}

/** Streams in the present layout, in another, and in the first again, with each switch under load. True if all went well. */
export async function checkService(name: string, options: CheckOptions): Promise<boolean> {
  const url = gatewayUrl(name, options);
  const client = await connect(options);
  const service = await findService(client, name);
  const from = servingUnit(service, options.unit).layout;
  const to = options.to ?? (from === "tp" ? "ep" : "tp");
  if (to === from) throw new InputError(`unit ${options.unit} is in ${from} already; --to names the layout to try`);
  const { streams, tokens } = options;
  const timeoutMs = longestOutageMs(service.spec);
  const traffic = { url, apiKey: process.env.MOESHIFT_API_KEY, model: name, streams, tokens, timeoutMs };

  const baseline = await burst(traffic);
  const fault = faultAmong(baseline);
  if (fault) throw new InputError(`${url} does not serve ${name}: ${fault}`);
  const layouts = [summarize(from, baseline, baseline)];
  const switches: SwitchResult[] = [];
  for (const leg of [
    { from, to },
    { from: to, to: from },
  ]) {
    const result = await measureSwitch(client, service, leg, traffic, options);
    switches.push(result);
    if (!result.succeeded) break;
    layouts.push(summarize(leg.to, await burst(traffic), baseline));
  }
  const report: CheckReport = {
    service: name,
    engine: service.spec.engine,
    passed: switches.every(({ succeeded }) => succeeded) && ![...layouts, ...switches].some((one) => one.fault),
    limitations: conditionOf(await findService(client, name), "Limited")?.message,
    layouts,
    switches,
  };
  if (options.output === "json") console.log(JSON.stringify(report, null, 2));
  else printReport(report);
  return report.passed;
}

function gatewayUrl(name: string, { url, server }: CheckOptions): string {
  const given = url ?? server;
  if (!given)
    throw new InputError(
      `give the gateway's address with --url; \`kubectl port-forward service/${name} 8000\` makes it http://127.0.0.1:8000`,
    );
  const whole = /^https?:\/\//.test(given) ? given : `http://${given}`;
  if (!URL.canParse(whole)) throw new InputError(`"${given}" is not a URL such as http://127.0.0.1:8000`);
  return whole;
}

function servingUnit(service: MoEService, index: number): UnitStatus {
  const { name } = service.metadata;
  const unit = service.status?.units.find((one) => one.index === index);
  if (!unit) throw new InputError(`service ${name} has no unit ${index}`);
  if (unit.phase === "Serving") return unit;
  throw new InputError(`unit ${index} of ${name} is not serving: ${unit.message ?? unit.lastFailure ?? unit.phase}`);
}

function faultAmong(streams: Streamed[]): string | undefined {
  return streams.find(({ fault }) => fault)?.fault;
}

function summarize(layout: Layout, streams: Streamed[], baseline: Streamed[]): LayoutResult {
  const median = (field: "firstTokenMs" | "perTokenMs"): number =>
    at(
      streams.map((one) => one[field]).sort((a, b) => a - b),
      streams.length >> 1,
    );
  const strange = startsDifferently(streams, baseline) ? "most streams begin with other tokens than before" : undefined;
  const broken = faultAmong(streams);
  const sameTokens = agreement(streams, baseline);
  return {
    layout,
    firstTokenMs: median("firstTokenMs"),
    perTokenMs: median("perTokenMs"),
    sameTokens,
    fault: broken ? `a stream broke: ${broken}` : strange,
  };
}

async function measureSwitch(
  client: Client,
  service: MoEService,
  { from, to }: { from: Layout; to: Layout },
  traffic: TrafficOptions,
  { unit, strategy }: CheckOptions,
): Promise<SwitchResult> {
  const spec = { unit, to, strategy, timeout: `${Math.ceil(traffic.timeoutMs / 1000)}s`, reason: "moeshift check" };
  const { result, streams } = await under(traffic, () => requestSwitch(client, service, spec));
  const { phase, message, plan, seconds, pauseMs, requestsMoved } = result.status ?? {};
  const succeeded = phase === "Succeeded" && plan !== undefined;
  const cause =
    phase === "Succeeded" ? `the unit had gone to ${to} by itself; set policy.dryRun while you check` : message;
  return {
    ...{ from, to, strategy: plan?.strategy, succeeded, seconds, pauseMs, requestsMoved },
    longestGapMs: streams.reduce((longest, { longestGapMs }) => Math.max(longest, longestGapMs), 0),
    streams: streams.length,
    streamsBroken: streams.filter(({ fault }) => fault).length,
    fault: succeeded ? faultAmong(streams) : cause,
  };
}
