import type { MoEService } from "../../src/api/moe-service.js";
import type { ObjectKey } from "../../src/kube/objects.js";
import { type Action, decide, emptyHistory, type History, observe } from "../../src/policy/index.js";
import { reportIntervalMs } from "../../src/protocol/reports.js";
import { every } from "../../src/support/clock.js";
import { messageOf } from "../../src/support/errors.js";
import { counted } from "../../src/support/figures.js";
import { switchDraft } from "../layout-switch/draft.js";
import type { Context } from "../shared/context.js";
import { type Finding, standing } from "../shared/status.js";
import { assess } from "./assess.js";
import { hasFallenSilent, isPiloted, knownUnit, settingsOf, withinPool } from "./policy-inputs.js";

interface Memory {
  history: History;
  /** When the policy last asked for a switch of each unit, so that a dry run or a refused one cools down too. */
  askedAtMs: Map<number, number>;
  units?: number;
  stale?: boolean;
  busy: boolean;
}

/** Feeds each service's signals to the policy a few times a second, and carries out what it decides. */
export class Autopilot {
  private readonly memories = new Map<string, Memory>();

  constructor(private readonly context: Context) {}

  /** `wake` is told when a service's unit count or signals call for a reconcile. */
  start(wake: (service: ObjectKey) => void): (() => void)[] {
    const { cluster, clock, log } = this.context;
    const tick = (): void => {
      for (const service of cluster.list("MoEService").filter(isPiloted)) {
        this.consider(service, wake).catch((error) => log.warn({ service: service.metadata.name }, messageOf(error)));
      }
    };
    return [
      every(clock, reportIntervalMs, tick),
      cluster.watch("MoEService", (current, previous) => {
        if (previous && !current) this.memories.delete(previous.metadata.uid);
      }),
    ];
  }

  /** How many units the service should have. */
  unitCount({ metadata, spec, status }: MoEService): number {
    const { min, max = min } = spec.units;
    const wanted = this.memories.get(metadata.uid)?.units ?? status?.desiredReplicas ?? min;
    return Math.min(Math.max(wanted, min), max);
  }

  signalsFinding(service: MoEService): Finding[] {
    const type = "SignalsFresh";
    const hearing = this.context.reports.of(service.metadata)?.hearing;
    const stale = isPiloted(service) && this.memories.get(service.metadata.uid)?.stale;
    if (hearing === "disconnected") {
      return [{ type, holds: false, reason: "BusDisconnected", message: "the operator cannot reach NATS" }];
    }
    if (hearing === "warming" && stale !== false && service.status?.conditions) return standing(service, type);
    return hearing === "listening" && stale
      ? [{ type, holds: false, reason: "StaleSignals", message: "reports are old or missing, so the size is held" }]
      : [{ type, holds: true, reason: "Connected", message: "the operator hears the service's reports" }];
  }

  private async consider(service: MoEService, wake: (service: ObjectKey) => void): Promise<void> {
    const { uid } = service.metadata;
    const memory: Memory = this.memories.get(uid) ?? { history: emptyHistory, askedAtMs: new Map(), busy: false };
    this.memories.set(uid, memory);
    const inbox = this.context.reports.of(service.metadata);
    if (!inbox || memory.busy) return;
    const units = (service.status?.units ?? [])
      .filter(({ index }) => index < this.unitCount(service))
      .map((unit) => knownUnit(this.context, service, unit, memory.askedAtMs.get(unit.index)));
    const { predictor, smallerSizes = [] } = assess(this.context, service) ?? {};
    const state = observe(this.context.clock.now(), units, inbox.agents, inbox.gateways);
    const { actions, history, ...decision } = decide(
      { ...state, units: state.units.map((unit) => withinPool(this.context, service, unit)), predictor },
      settingsOf(service, smallerSizes),
      memory.history,
    );
    const switches = service.spec.layout === "auto" && !service.spec.policy.dryRun;
    if (switches && state.tiers?.some(({ heldForCpTokens }) => heldForCpTokens)) inbox.offerCp();
    // A unit whose agents fall silent stops counting as serving, so the policy alone would not miss its load.
    const silent = service.status?.units.some((unit) => hasFallenSilent(this.context, service, unit));
    const stale = decision.stale || silent === true;
    if (stale !== memory.stale) wake(service.metadata);
    Object.assign(memory, { history, stale, busy: true });
    try {
      for (const action of actions.filter(({ type }) => !(stale && type === "scale")))
        await this.carryOut(service, action, memory);
    } finally {
      memory.busy = false;
    }
    if (actions.length > 0) wake(service.metadata);
  }

  private async carryOut(service: MoEService, action: Action, memory: Memory): Promise<void> {
    const { cluster, clock } = this.context;
    const { dryRun } = service.spec.policy;
    const what = action.type === "scale" ? counted(action.units, "unit") : `unit ${action.unit} to ${action.to}`;
    const message = `${what}: ${action.reason}`;
    cluster.record(service, { type: "Normal", reason: dryRun ? "Recommended" : action.cause, message });
    if (action.type === "scale") {
      if (!dryRun) memory.units = action.units;
      return;
    }
    memory.askedAtMs.set(action.unit, clock.now());
    const resizes = service.status?.units.find(({ index }) => index === action.unit)?.size !== action.nodes;
    if (!dryRun) await cluster.create(switchDraft(service, { ...action, nodes: resizes ? action.nodes : undefined }));
  }
}
