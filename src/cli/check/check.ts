import { conditionOf } from "../../api/meta.js";
import type { MoEService, UnitStatus } from "../../api/moe-service.js";
import { longestOutageMs } from "../../api/moe-service-spec.js";
import { type Client, type ConnectOptions, connect } from "../../client/client.js";
import { unlessAborted, withDeadline } from "../../support/async.js";
import { InputError, messageOf } from "../../support/errors.js";
import { shutdownSignal } from "../../support/process.js";
import { interruptedCode } from "../options.js";
import { findService } from "../switch.js";
import { streamAll } from "./load-generator.js";
import { faultAmong, measureLayout, measureSwitchUnderLoad } from "./measure.js";
import { type CheckRecord, type CheckReport, findingsOf, printReport, writeReport } from "./report.js";

export type CheckOptions = ConnectOptions &
  CheckRecord["settings"] & { url?: string; output?: "json"; report?: string };

/** How long a check that is ending waits for the service's last state. */
const finalReadMs = 5000;

/**
 * Runs `moeshift check`. It streams in the present layout, in another, and in the first again, and makes each switch
 * under load. Returns whether the check passed.
 */
export async function checkService(name: string, options: CheckOptions): Promise<boolean> {
  const { unit, to, strategy, streams, tokens } = options;
  const record: CheckRecord = {
    ...{ name, startedAt: new Date(), settings: { unit, to, strategy, streams, tokens } },
    ...{ layouts: [], switches: [], cutShort: "it was still running when this was written" },
  };
  // The file is written after every step, so that even a check that is killed leaves one.
  const save = (): void => void (options.report && writeReport(options.report, record));
  const interrupted = shutdownSignal();
  save();
  let client: Client | undefined;
  try {
    const url = gatewayUrl(name, options);
    client = await unlessAborted(connect(options), interrupted);
    await unlessAborted(measure(client, url, record, save), interrupted);
    record.service = await unlessAborted(findService(client, name), interrupted);
    record.cutShort = undefined;
  } catch (error) {
    record.cutShort = messageOf(error);
    if (client && record.service && options.report) {
      const before = record.service;
      record.service = await withDeadline(findService(client, name), finalReadMs, name).catch(() => before);
    }
    save();
    if (!interrupted.aborted) throw error;
    console.error(`The check was ${record.cutShort}. The unit may be left in the other layout.`);
    process.exit(interruptedCode);
  }
  const report = reportOf(record, record.service);
  if (options.output === "json") console.log(JSON.stringify(report, null, 2));
  else printReport(report);
  save();
  return report.passed;
}

/** Fills in the record step by step. */
async function measure(client: Client, url: string, record: CheckRecord, save: () => void): Promise<void> {
  const { name, layouts, switches } = record;
  const { unit, strategy, streams, tokens } = record.settings;
  const service = await findService(client, name);
  record.service = service;
  // Pools are cluster-scoped, and a namespace's user may not be allowed to read them.
  record.pool = await client.get("GPUPool", service.spec.pool).catch(() => undefined);
  save();
  const from = servingUnit(service, unit).layout;
  const to = record.settings.to ?? (from === "tp" ? "ep" : "tp");
  if (to === from) throw new InputError(`unit ${unit} is in ${from} already; --to names the layout to try`);
  const timeoutMs = longestOutageMs(service.spec);
  const traffic = { url, apiKey: process.env.MOESHIFT_API_KEY, model: name, streams, tokens, timeoutMs };

  const baseline = await streamAll(traffic);
  const fault = faultAmong(baseline);
  if (fault) throw new InputError(`${url} does not serve ${name}: ${fault}`);
  layouts.push(measureLayout(from, baseline, baseline));
  const context = { client, service, unit, strategy, traffic, baseline };
  for (const direction of [
    { from, to },
    { from: to, to: from },
  ]) {
    save();
    const noise = Math.max(...layouts.map(({ logprobDeviation }) => logprobDeviation));
    const layout = await measureSwitchUnderLoad(context, direction, noise, (result) => {
      switches.push(result);
      save();
    });
    if (!layout) break;
    layouts.push(layout);
  }
}

function reportOf({ name, layouts, switches }: CheckRecord, service: MoEService): CheckReport {
  const findings = findingsOf({ layouts, switches });
  const limitations = conditionOf(service, "Limited")?.message;
  const passed = findings.length === 0;
  return { service: name, engine: service.spec.engine, passed, limitations, layouts, switches, findings };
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
