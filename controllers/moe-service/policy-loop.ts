import { durationMs } from "../../src/api/fields.js";
import type { LayoutSwitch } from "../../src/api/layout-switch.js";
import type { MoEService, UnitStatus } from "../../src/api/moe-service.js";
import type { Enqueue } from "../../src/kube/manager.js";
import { isRunning } from "../../src/kube/pod-status.js";
import {
  decide,
  emptyHistory,
  type KnownUnit,
  observe,
  type PolicyAction,
  type PolicyHistory,
  type PolicySettings,
  policyDefaults,
  type UnitState,
} from "../../src/policy/index.js";
import { reportIntervalMs } from "../../src/protocol/reports.js";
import { every } from "../../src/support/clock.js";
import { messageOf } from "../../src/support/errors.js";
import { roundedCount } from "../../src/support/format.js";
import { defaultStrategy } from "../layout-switch/strategy.js";
import { serviceTiers } from "../pods/gateway.js";
import type { ControllerContext } from "../shared/context.js";
import { agentsOf, finishedMs, ObservedUnit, switchesOf } from "../shared/observed-unit.js";
import { type ConditionUpdate, keepCondition } from "../shared/status.js";
import { assess } from "./assess.js";
import { desiredSwitch } from "./children.js";
import { isBehindSpec, isUp } from "./unit-plan.js";

/** What the loop remembers of one service between ticks. */
interface PolicyMemo {
  history: PolicyHistory;
  /** When the policy last asked for a switch of each unit, so that a dry run or a refused one cools down too. */
  askedAtMs: Map<number, number>;
  units?: number;
  stale?: boolean;
  busy: boolean;
}

/** Feeds each service's load signals to the policy a few times a second, and carries out its decisions. */
export class PolicyLoop {
  private readonly memos = new Map<string, PolicyMemo>();

  constructor(private readonly context: ControllerContext) {}

  /** Starts the loop. It enqueues a service when its unit count or the freshness of its signals changes. */
  start(enqueue: Enqueue): (() => void)[] {
    const { client, clock, log } = this.context;
    const tick = (): void => {
      for (const service of client.list("MoEService").filter(usesPolicy)) {
        this.evaluate(service, enqueue).catch((error) =>
          log.warn({ service: service.metadata.name }, messageOf(error)),
        );
      }
    };
    return [
      every(clock, reportIntervalMs, tick),
      client.watch("MoEService", (current, previous) => {
        if (previous && !current) this.memos.delete(previous.metadata.uid);
      }),
    ];
  }

  /** How many units the service should have. */
  unitCount({ metadata, spec, status }: MoEService): number {
    const { min, max = min } = spec.units;
    const wanted = this.memos.get(metadata.uid)?.units ?? status?.desiredReplicas ?? min;
    return Math.min(Math.max(wanted, min), max);
  }

  signalsCondition(service: MoEService): ConditionUpdate[] {
    const type = "SignalsFresh";
    const listenState = this.context.channels.of(service.metadata)?.listenState;
    const stale = usesPolicy(service) && this.memos.get(service.metadata.uid)?.stale;
    if (listenState === "disconnected") {
      return [{ type, isTrue: false, reason: "BusDisconnected", message: "the operator cannot reach NATS" }];
    }
    if (listenState === "warming" && stale !== false && service.status?.conditions) return keepCondition(service, type);
    return listenState === "listening" && stale
      ? [
          {
            type,
            isTrue: false,
            reason: "StaleSignals",
            message: "reports are old or missing, so the number of units stays as it is",
          },
        ]
      : [{ type, isTrue: true, reason: "Connected", message: "the operator hears the service's reports" }];
  }

  private async evaluate(service: MoEService, enqueue: Enqueue): Promise<void> {
    const { uid } = service.metadata;
    const memo: PolicyMemo = this.memos.get(uid) ?? {
      history: emptyHistory,
      askedAtMs: new Map(),
      busy: false,
    };
    this.memos.set(uid, memo);
    const channel = this.context.channels.of(service.metadata);
    if (!channel || memo.busy) return;
    const units = (service.status?.units ?? [])
      .filter(({ index }) => index < this.unitCount(service))
      .map((unit) => knownUnit(this.context, service, unit, memo.askedAtMs.get(unit.index)));
    const { predictor, smallerSizes = [] } = assess(this.context, service) ?? {};
    const state = observe(this.context.clock.now(), units, channel.agents, channel.gateways);
    const { actions, history, ...decision } = decide(
      { ...state, units: state.units.map((unit) => withinPool(this.context, service, unit)), predictor },
      settingsOf(service, smallerSizes),
      memo.history,
    );
    const switches = service.spec.layout === "auto" && !service.spec.policy.dryRun;
    if (switches && state.tiers?.some(({ heldForCpTokens }) => heldForCpTokens)) channel.offerCp();
    // A unit whose agents fall silent stops counting as serving, so the policy alone would not miss its load.
    const silent = service.status?.units.some((unit) => hasSilentAgent(this.context, service, unit));
    const stale = decision.stale || silent === true;
    if (stale !== memo.stale) enqueue(service.metadata);
    Object.assign(memo, { history, stale, busy: true });
    try {
      for (const action of actions.filter(({ type }) => !(stale && type === "scale")))
        await this.applyDecision(service, action, memo);
    } finally {
      memo.busy = false;
    }
    if (actions.length > 0) enqueue(service.metadata);
  }

  private async applyDecision(service: MoEService, action: PolicyAction, memo: PolicyMemo): Promise<void> {
    const { client, clock } = this.context;
    const { dryRun } = service.spec.policy;
    const what = action.type === "scale" ? roundedCount(action.units, "unit") : `unit ${action.unit} to ${action.to}`;
    const message = `${what}: ${action.reason}`;
    client.record(service, { type: "Normal", reason: dryRun ? "Recommended" : action.cause, message });
    if (action.type === "scale") {
      if (!dryRun) memo.units = action.units;
      return;
    }
    memo.askedAtMs.set(action.unit, clock.now());
    const resizes = service.status?.units.find(({ index }) => index === action.unit)?.size !== action.nodes;
    if (!dryRun) await client.create(desiredSwitch(service, { ...action, nodes: resizes ? action.nodes : undefined }));
  }
}

/** `askedAtMs` is when the policy last asked for a switch of this unit. */
function knownUnit(context: ControllerContext, service: MoEService, unit: UnitStatus, askedAtMs = 0): KnownUnit {
  const { queue, history } = switchesOf(context, service, unit);
  const changing = queue.length > 0 || unit.phase === "Switching" || isBehindSpec(unit, service.spec);
  // A new node may take minutes to start, and the other units should not wait for it.
  const awaitsNodes = queue[0]?.status?.phase === "Pending" && (queue[0].spec.nodes ?? 0) > unit.size;
  // The strategies of vLLM and SGLang differ in cost by minutes, so the policy must weigh the one that would be used.
  const pool = service.spec.engine !== "builtin" && context.client.get("GPUPool", { name: service.spec.pool });
  const agents = pool ? agentsOf(new ObservedUnit(context, service, unit).slots) : [];
  return {
    unit: unit.index,
    layout: unit.layout,
    nodes: unit.size,
    strategy: pool ? defaultStrategy(service.spec, agents, context.allocator.free(pool).length) : undefined,
    phase: isUp(unit) && !awaitsNodes ? (changing ? "changing" : "serving") : "pending",
    changedAtMs: Math.max(askedAtMs, cooldownStartMs(history)) || undefined,
  };
}

/** When the cool-down starts. Each failed switch in a row delays it further, so a failing layout is retried slowly. */
function cooldownStartMs(history: LayoutSwitch[]): number {
  const last = history.at(-1);
  const failures = history.length - 1 - history.findLastIndex(({ status }) => status?.phase === "Succeeded");
  return last ? finishedMs(last) + Math.min(10_000 * (2 ** failures - 1), 3_600_000) : 0;
}

/** Removes the layouts and resizes that are pointless or impossible in the unit's pool. */
function withinPool({ client, allocator }: ControllerContext, { spec }: MoEService, unit: UnitState): UnitState {
  const pool = client.get("GPUPool", { name: spec.pool });
  if (!pool) return unit;
  // On one rank all layouts are the same, and only noise would tell them apart.
  const layouts = spec.nodesPerUnit * pool.spec.devicesPerNode === 1 ? [unit.layout] : unit.layouts;
  // A shrunken unit whose nodes were taken by others keeps its size, rather than fail to grow again and again.
  const missing = spec.nodesPerUnit - unit.nodes;
  return { ...unit, layouts, resizes: unit.resizes && (missing <= 0 || allocator.free(pool).length >= missing) };
}

function hasSilentAgent(context: ControllerContext, service: MoEService, unit: UnitStatus): boolean {
  if (isUp(unit) || !unit.target) return false;
  return new ObservedUnit(context, service, unit).slots.some(({ pod, agent }) => pod && isRunning(pod) && !agent);
}

function usesPolicy({ metadata, spec }: MoEService): boolean {
  const { layout, units, nodesPerUnit, minNodesPerUnit = nodesPerUnit } = spec;
  const hasChoices = layout === "auto" || (units.max ?? 0) > units.min || minNodesPerUnit < nodesPerUnit;
  return hasChoices && !metadata.deletionTimestamp;
}

function settingsOf({ spec }: MoEService, smallerSizes: number[]): PolicySettings {
  const { cooldown, minGain, scaleDownDelay } = spec.policy;
  return {
    layout: spec.layout,
    cooldownMs: cooldown ? durationMs(cooldown) : policyDefaults.cooldownMs,
    minGain: minGain ?? policyDefaults.minGain,
    scaleDownDelayMs: scaleDownDelay ? durationMs(scaleDownDelay) : policyDefaults.scaleDownDelayMs,
    units: { min: spec.units.min, max: spec.units.max ?? spec.units.min },
    nodesPerUnit: spec.nodesPerUnit,
    smallerSizes: smallerSizes.filter((nodes) => nodes >= (spec.minNodesPerUnit ?? spec.nodesPerUnit)),
    tiers: serviceTiers(spec),
  };
}
