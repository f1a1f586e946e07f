import { relative } from "node:path";
import { isUp } from "../../../controllers/moe-service/unit-plan.js";
import type { LayoutSwitch } from "../../api/layout-switch.js";
import { conditionOf, isFinished } from "../../api/meta.js";
import type { MoEService } from "../../api/moe-service.js";
import type { RolloutJob } from "../../api/rollout-job.js";
import type { MemoryCluster } from "../../local/memory-cluster.js";
import { sumOf } from "../../support/collections.js";
import { count, duration } from "../../support/words.js";
import type { Screen } from "./screen.js";
import { SwitchTotals } from "./switch-totals.js";
import { trainingNews } from "./training.js";
import { change, outcome, progress } from "./words.js";

const waitNoticeMs = 20_000;

/** Tells the user of `moeshift up` what happens, from the resources' statuses. */
export class Narrator {
  private readonly startedMs = Date.now();
  private readonly seenReady = new Set<string>();
  private readonly switched = new SwitchTotals();

  constructor(
    private readonly cluster: MemoryCluster,
    private readonly screen: Screen,
    private readonly offersView = true,
  ) {
    cluster.watch("MoEService", (current, previous) => current && this.service(current, previous));
    cluster.watch("LayoutSwitch", (current, previous) => current && this.layoutSwitch(current, previous));
    cluster.watch("RolloutJob", (current, previous) => current && this.job(current, previous));
    cluster.watch("TrainingJob", (current, previous) => {
      for (const line of current ? trainingNews(current, previous) : []) screen.say(line);
    });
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
    const work = `${jobs.length > 0 ? `${samples}, ` : ""}${this.switched.describe()}`;
    return `Summary: ${work} in ${duration(Date.now() - this.startedMs)}`;
  }

  private explainWaits(): void {
    for (const service of this.cluster.list("MoEService")) {
      const ready = conditionOf(service, "Ready");
      if (ready?.status === "False") this.screen.say(`${service.metadata.name} is not ready yet: ${ready.message}`);
    }
  }

  private service(service: MoEService, previous: MoEService | undefined): void {
    const { metadata, status } = service;
    const { name, uid } = metadata;
    if (!previous) {
      this.introduce(service);
      return;
    }
    this.extraUnits(service, previous);
    const limited = conditionOf(service, "Limited")?.message;
    if (limited && limited !== conditionOf(previous, "Limited")?.message) this.screen.say(`${name}: ${limited}`);
    const ready = conditionOf(service, "Ready");
    if (!ready || ready.status === conditionOf(previous, "Ready")?.status) return;
    if (ready.status === "True") {
      const again = this.seenReady.has(uid) ? " again" : "";
      this.screen.say(
        `${name} is ready${again}${status?.layouts ? ` in ${status.layouts}` : ""} at ${status?.endpoint}`,
      );
      if (!again && this.offersView) this.screen.say(`Live view: ${status?.endpoint}/view/`);
      this.seenReady.add(uid);
    } else if (this.seenReady.has(uid) && (service.spec.units.min > 0 || ready.reason !== "NotEnoughNodes")) {
      this.screen.say(`${name} is recovering: ${ready.message}`);
    }
  }

  private introduce({ metadata: { name }, spec }: MoEService): void {
    const devices = this.cluster.get("GPUPool", { name: spec.pool })?.spec.devicesPerNode;
    const shape = `${count(spec.nodesPerUnit, "node")}${devices ? ` × ${count(devices, "device")}` : ""}`;
    const { min, max = min } = spec.units;
    const units = `${min < max ? `${min} to ` : ""}${count(max, "unit")}`;
    this.screen.say(`Starting ${name}: ${units} of ${shape}, layout ${spec.layout}`);
    if (max === 0) this.screen.say(`${name} will serve nothing: raise units.min, or set units.max`);
    else if (min === 0) this.screen.say(`${name} starts a unit when a request comes`);
  }

  /** `Ready` says nothing of the units above the minimum, which come and go with demand. */
  private extraUnits({ metadata, spec, status }: MoEService, previous: MoEService): void {
    const say = (index: number, news: string): void => {
      if (index >= spec.units.min) this.screen.say(`${metadata.name} unit ${index} ${news}`);
    };
    const earlier = new Map(previous.status?.units.map((unit) => [unit.index, unit]));
    for (const unit of status?.units ?? []) {
      const before = earlier.get(unit.index);
      earlier.delete(unit.index);
      if (isUp(unit) && !(before && isUp(before))) say(unit.index, `serves in ${unit.layout}`);
      if (unit.phase === "Pending" && unit.message !== before?.message) say(unit.index, `waits: ${unit.message}`);
    }
    for (const index of earlier.keys()) say(index, "has stopped");
  }

  private layoutSwitch(request: LayoutSwitch, previous: LayoutSwitch | undefined): void {
    const { spec, status } = request;
    if (status?.phase === previous?.status?.phase) return;
    if (status?.phase === "Preparing") {
      this.screen.say(`Switching ${spec.service} unit ${spec.unit} ${change(request)}: ${status.reason}`);
    }
    if (isFinished(request)) this.screen.say(outcome(request));
    if (status) this.switched.add(status);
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
