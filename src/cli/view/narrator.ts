import { relative } from "node:path";
import type { LayoutSwitch } from "../../api/layout-switch.js";
import { conditionOf, isFinished } from "../../api/meta.js";
import type { MoEService } from "../../api/moe-service.js";
import type { RolloutJob } from "../../api/rollout-job.js";
import type { MemoryCluster } from "../../local/memory-cluster.js";
import { sumOf } from "../../support/collections.js";
import type { Screen } from "./screen.js";
import { bytes, change, count, duration, outcome, progress } from "./words.js";

const waitNoticeMs = 20_000;

/** Tells the user of `moeshift up` what happens, from the resources' statuses. */
export class Narrator {
  private readonly startedMs = Date.now();
  private readonly seenReady = new Set<string>();
  private readonly switched = { count: 0, pauseMs: 0, bytes: 0 };

  constructor(
    private readonly cluster: MemoryCluster,
    private readonly screen: Screen,
  ) {
    cluster.watch("MoEService", (current, previous) => current && this.service(current, previous));
    cluster.watch("LayoutSwitch", (current, previous) => current && this.layoutSwitch(current, previous));
    cluster.watch("RolloutJob", (current, previous) => current && this.job(current, previous));
    cluster.onEvent(({ metadata }, { reason, message }) => {
      if (/^(Recommended|Scale)/.test(reason)) screen.say(`${metadata.name}: ${reason}: ${message}`);
    });
    setInterval(() => this.explainWaits(), waitNoticeMs).unref();
  }

  summary(): string {
    // An unfinished job's status lags behind its file, so it is not counted.
    const jobs = this.cluster.list("RolloutJob").flatMap(({ status }) => (status?.phase === "Succeeded" ? status : []));
    const samples = count(
      sumOf(jobs, ({ samplesDone = 0 }) => samplesDone),
      "sample",
    );
    const { count: switches, pauseMs, bytes: moved } = this.switched;
    const cost = switches > 0 ? ` (paused ${duration(pauseMs)}, moved ${bytes(moved)})` : "";
    const work = `${jobs.length > 0 ? `${samples}, ` : ""}${count(switches, "switch")}${cost}`;
    return `Summary: ${work} in ${duration(Date.now() - this.startedMs)}`;
  }

  private explainWaits(): void {
    for (const service of this.cluster.list("MoEService")) {
      const ready = conditionOf(service, "Ready");
      if (ready?.status === "False") this.screen.say(`${service.metadata.name} is not ready yet: ${ready.message}`);
    }
  }

  private service(service: MoEService, previous: MoEService | undefined): void {
    const { metadata, spec, status } = service;
    const { name, uid } = metadata;
    if (!previous) {
      const devices = this.cluster.get("GPUPool", { name: spec.pool })?.spec.devicesPerNode;
      const shape = `${count(spec.nodesPerUnit, "node")}${devices ? ` × ${count(devices, "device")}` : ""}`;
      this.screen.say(`Starting ${name}: ${count(spec.units.min, "unit")} of ${shape}, layout ${spec.layout}`);
      return;
    }
    const limited = conditionOf(service, "Limited")?.message;
    if (limited && limited !== conditionOf(previous, "Limited")?.message) this.screen.say(`${name}: ${limited}`);
    const ready = conditionOf(service, "Ready");
    if (!ready || ready.status === conditionOf(previous, "Ready")?.status) return;
    if (ready.status === "True") {
      const again = this.seenReady.has(uid) ? " again" : "";
      this.screen.say(
        `${name} is ready${again}${status?.layouts ? ` in ${status.layouts}` : ""} at ${status?.endpoint}`,
      );
      this.seenReady.add(uid);
    } else if (this.seenReady.has(uid)) {
      this.screen.say(`${name} is recovering: ${ready.message}`);
    }
  }

  private layoutSwitch(request: LayoutSwitch, previous: LayoutSwitch | undefined): void {
    const { spec, status } = request;
    if (status?.phase === previous?.status?.phase) return;
    if (status?.phase === "Preparing") {
      this.screen.say(`Switching ${spec.service} unit ${spec.unit} ${change(request)}: ${status.reason}`);
    }
    if (isFinished(request)) this.screen.say(outcome(request));
    if (status?.phase === "Succeeded" && status.plan) {
      this.switched.count++;
      this.switched.pauseMs += status.pauseMs ?? 0;
      this.switched.bytes += status.bytesMoved ?? 0;
    }
  }

  private job(job: RolloutJob, previous: RolloutJob | undefined): void {
    const { metadata, spec, status } = job;
    const { name } = metadata;
    if (!status) return;
    if (status.restarts !== previous?.status?.restarts) this.screen.say(`${name} restarts: ${status.message}`);
    if (status.phase === "Running" && status.samplesTotal) {
      this.screen.progress(name, (status.samplesDone ?? 0) / status.samplesTotal, progress(status));
    }
    if (isFinished(job)) this.screen.endProgress(name);
    if (status.phase !== "Succeeded") return;
    const near = relative("", spec.output.path);
    const file = near.startsWith("..") ? spec.output.path : near;
    this.screen.say(`${name} finished in ${duration((status.seconds ?? 0) * 1000)}: ${progress(status)}, in ${file}`);
  }
}
