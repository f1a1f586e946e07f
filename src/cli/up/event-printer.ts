import { relative, resolve } from "node:path";
import { isUp } from "../../../controllers/moe-service/unit-plan.js";
import type { LayoutSwitch, LayoutSwitchStatus } from "../../api/layout-switch.js";
import { conditionOf, isFinished } from "../../api/meta.js";
import type { MoEService } from "../../api/moe-service.js";
import type { RolloutJob } from "../../api/rollout-job.js";
import type { TrainingJob } from "../../api/training-job.js";
import type { MemoryCluster } from "../../kube/local/memory-cluster.js";
import type { StepRecord } from "../../protocol/training.js";
import type { Strategy } from "../../protocol/unit.js";
import { sumOf } from "../../support/collections.js";
import { formatCount, formatDuration } from "../../support/format.js";
import {
  describeChange,
  describeProgress,
  describeSwitch,
  describeSwitchCost,
  type SwitchCostFields,
} from "../describe.js";
import type { Terminal } from "./terminal.js";

const waitNoticeMs = 20_000;
const barWidth = 20;

/** Watches the resources of `moeshift up`, and prints a line for each change that matters to its user. */
export class EventPrinter {
  private readonly startedMs = Date.now();
  private readonly seenReady = new Set<string>();
  private readonly switched = new SwitchTotals();

  constructor(
    private readonly cluster: MemoryCluster,
    private readonly terminal: Terminal,
    private readonly showsViewUrl = true,
  ) {
    cluster.watch("MoEService", (current, previous) => current && this.onService(current, previous));
    cluster.watch("LayoutSwitch", (current, previous) => current && this.onSwitch(current, previous));
    cluster.watch("RolloutJob", (current, previous) => current && this.onRolloutJob(current, previous));
    cluster.watch("TrainingJob", (current, previous) => {
      for (const line of current ? trainingLines(current, previous) : []) terminal.print(line);
    });
    cluster.onEvent(({ metadata }, { reason, message }) => {
      if (/^(Recommended|Scale)/.test(reason)) terminal.print(`${metadata.name}: ${reason}: ${message}`);
    });
    setInterval(() => this.printWaits(), waitNoticeMs).unref();
  }

  summary(): string {
    // An unfinished job's status lags behind its file, so it is not counted.
    const jobs = this.cluster.list("RolloutJob").flatMap(({ status }) => (status?.phase === "Succeeded" ? status : []));
    const samples = formatCount(
      sumOf(jobs, ({ samplesDone = 0 }) => samplesDone),
      "sample",
    );
    const work = `${jobs.length > 0 ? `${samples}, ` : ""}${this.switched.describe()}`;
    return `Summary: ${work} in ${formatDuration(Date.now() - this.startedMs)}`;
  }

  private printWaits(): void {
    for (const service of this.cluster.list("MoEService")) {
      const ready = conditionOf(service, "Ready");
      if (ready?.status === "False") this.terminal.print(`${service.metadata.name} is not ready yet: ${ready.message}`);
    }
  }

  private onService(service: MoEService, previous: MoEService | undefined): void {
    const { metadata, status } = service;
    const { name, uid } = metadata;
    if (!previous) {
      this.printStart(service);
      return;
    }
    this.printExtraUnits(service, previous);
    const limited = conditionOf(service, "Limited")?.message;
    if (limited && limited !== conditionOf(previous, "Limited")?.message) this.terminal.print(`${name}: ${limited}`);
    const ready = conditionOf(service, "Ready");
    if (!ready || ready.status === conditionOf(previous, "Ready")?.status) return;
    if (ready.status === "True") {
      const again = this.seenReady.has(uid) ? " again" : "";
      this.terminal.print(
        `${name} is ready${again}${status?.layouts ? ` in ${status.layouts}` : ""} at ${status?.endpoint}`,
      );
      if (!again && this.showsViewUrl) this.terminal.print(`Live view: ${status?.endpoint}/view/`);
      this.seenReady.add(uid);
    } else if (this.seenReady.has(uid) && (service.spec.units.min > 0 || ready.reason !== "NotEnoughNodes")) {
      this.terminal.print(`${name} is recovering: ${ready.message}`);
    }
  }

  private printStart({ metadata: { name }, spec }: MoEService): void {
    const devices = this.cluster.get("GPUPool", { name: spec.pool })?.spec.devicesPerNode;
    const shape = `${formatCount(spec.nodesPerUnit, "node")}${devices ? ` × ${formatCount(devices, "device")}` : ""}`;
    const { min, max = min } = spec.units;
    const units = `${min < max ? `${min} to ` : ""}${formatCount(max, "unit")}`;
    this.terminal.print(`Starting ${name}: ${units} of ${shape}, layout ${spec.layout}`);
    if (max === 0) this.terminal.print(`${name} will serve nothing: raise units.min, or set units.max`);
    else if (min === 0) this.terminal.print(`${name} starts a unit when a request comes`);
  }

  /** `Ready` says nothing of the units above the minimum, which come and go with demand. */
  private printExtraUnits({ metadata, spec, status }: MoEService, previous: MoEService): void {
    const print = (index: number, text: string): void => {
      if (index >= spec.units.min) this.terminal.print(`${metadata.name} unit ${index} ${text}`);
    };
    const earlier = new Map(previous.status?.units.map((unit) => [unit.index, unit]));
    for (const unit of status?.units ?? []) {
      const before = earlier.get(unit.index);
      earlier.delete(unit.index);
      if (isUp(unit) && !(before && isUp(before))) print(unit.index, `serves in ${unit.layout}`);
      if (unit.phase === "Pending" && unit.message !== before?.message) print(unit.index, `waits: ${unit.message}`);
    }
    for (const index of earlier.keys()) print(index, "has stopped");
  }

  private onSwitch(request: LayoutSwitch, previous: LayoutSwitch | undefined): void {
    const { spec, status } = request;
    if (status?.phase === previous?.status?.phase) return;
    if (status?.phase === "Preparing") {
      this.terminal.print(`Switching ${spec.service} unit ${spec.unit} ${describeChange(request)}: ${status.reason}`);
    }
    if (isFinished(request)) this.terminal.print(describeSwitch(request));
    if (status) this.switched.add(status);
  }

  private onRolloutJob(job: RolloutJob, previous: RolloutJob | undefined): void {
    const { metadata, spec, status } = job;
    const { name } = metadata;
    if (!status) return;
    if (status.restarts !== previous?.status?.restarts) this.terminal.print(`${name} restarts: ${status.message}`);
    if (status.phase === "Running" && status.samplesTotal) {
      this.terminal.progress(name, (status.samplesDone ?? 0) / status.samplesTotal, describeProgress(status));
    }
    if (isFinished(job)) this.terminal.endProgress(name);
    if (status.phase !== "Succeeded") return;
    const took = formatDuration((status.seconds ?? 0) * 1000);
    this.terminal.print(`${name} finished in ${took}: ${describeProgress(status)}, in ${shortPath(spec.output.path)}`);
  }
}

/** Adds up the switches of a run as they succeed, since only the latest stay as resources. */
class SwitchTotals {
  private switches = 0;
  private readonly strategies = new Set<Strategy>();
  private readonly total: SwitchCostFields = {};

  add(status: LayoutSwitchStatus): void {
    if (status.phase !== "Succeeded" || !status.plan) return;
    this.switches++;
    this.strategies.add(status.plan.strategy);
    for (const field of ["pauseMs", "bytesMoved", "requestsMoved", "tokensRecomputed"] as const) {
      const amount = status[field];
      if (amount !== undefined) this.total[field] = (this.total[field] ?? 0) + amount;
    }
  }

  describe(): string {
    const how =
      this.switches > 0 ? ` by ${[...this.strategies].join(" and ")} (${describeSwitchCost(this.total)})` : "";
    return `${formatCount(this.switches, "switch")}${how}`;
  }
}

/** The lines to print for a change to a TrainingJob. */
function trainingLines({ metadata: { name }, spec, status }: TrainingJob, previous: TrainingJob | undefined): string[] {
  const before = previous?.status;
  if (!status) return [];
  const lines: string[] = [];
  if (status.restarts !== before?.restarts) lines.push(`${name} restarts: ${status.message}`);
  else if (status.message?.startsWith("waiting for nodes") && status.message !== before?.message) {
    lines.push(`${name} is ${status.message}`);
  }
  const opened = status.activity !== undefined && before?.activity === undefined;
  if (opened) lines.push(`${name} trains on ${formatCount(status.pods ?? 0, "node")} (${status.plan})`);
  for (const record of status.history ?? []) {
    if (record.step > (before?.step ?? 0)) lines.push(`${name} step ${record.step}/${spec.steps}: ${stepText(record)}`);
  }
  if (status.phase === "Succeeded" && before?.phase !== "Succeeded") {
    const folder = resolve(spec.checkpoints.path, status.checkpoint ?? "");
    lines.push(`${name} finished: ${trend(status.history ?? [])}, in ${shortPath(folder)}`);
  }
  return lines;
}

function stepText({ reward, meanTokens, rolloutSeconds, updateSeconds }: StepRecord): string {
  const bar = reward >= 0 && reward <= 1 ? ` ${"█".repeat(Math.round(reward * barWidth)).padEnd(barWidth, "░")}` : ",";
  const times = `rollout ${formatDuration(rolloutSeconds * 1000)}, update ${formatDuration(updateSeconds * 1000)}`;
  return `reward ${reward.toFixed(3)}${bar} ${Math.round(meanTokens)} tokens a sample, ${times}`;
}

/** One step's reward depends on its prompts, so this compares the first and the last quarter of the steps. */
function trend(history: StepRecord[]): string {
  const size = Math.ceil(history.length / 4);
  const mean = (records: StepRecord[]): string => (sumOf(records, ({ reward }) => reward) / size).toFixed(3);
  return `reward ${mean(history.slice(0, size))} → ${mean(history.slice(-size))} (means of ${formatCount(size, "step")})`;
}

/** A path relative to the working folder if it lies within it, and otherwise as it is. */
function shortPath(path: string): string {
  const within = relative("", path);
  return within.startsWith("..") ? path : within;
}
