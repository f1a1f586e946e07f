import { initialWeights, type ServiceControls } from "../../protocol/controls.js";
import { externalStrategies } from "../../protocol/engine-settings.js";
import { leaseIntervalMs } from "../../protocol/generation.js";
import { type AgentReport, reportStaleMs } from "../../protocol/reports.js";
import { sumOf } from "../../support/collections.js";

/** A node that starts serving waits this many checks for its peers, so that it is not given every waiting request. */
const checksToWaitForPeers = 3;
/** A live operator confirms an update well within this many checks, and in that time every agent has reported. */
const checksToWaitForOperator = 3;

/**
 * What the gateway knows of one agent during one epoch. A switch moves sequences, so those that were sent before it
 * may be on any member of the unit.
 */
export class RegisteredAgent {
  /** Sequences that this gateway has sent it and that are not finished, by priority. */
  private readonly own: number[] = [];
  /** Sequences that it has from other gateways. */
  private others = 0;
  /** It refused a request, and gets no more until its next report. */
  backingOff = false;
  /** Silence is counted in checks and not in time, so a gateway that stalled does not take its agents for lost. */
  silentChecks = 0;
  servingChecks = 0;
  /** Its unit is committing a switch, waits for a member or has stale weights, so it should get no new requests. */
  unsettled = false;
  /** Its unit is changing its weights, or holds others than the service's. */
  staleWeights = false;

  constructor(public report: AgentReport) {}

  /** How many nodes it takes requests for. An engine that spans nodes has one agent that takes them for all. */
  get nodesServed(): number {
    return this.report.capabilities.fronts ?? 1;
  }

  /** Sequences for each of those nodes. */
  get load(): number {
    return (this.others + this.ownUpTo(this.own.length)) / this.nodesServed;
  }

  get serving(): boolean {
    return this.report.phase === "serving" && !this.report.draining;
  }

  get committing(): boolean {
    return this.report.switch?.phase === "committing";
  }

  hasWeights(weightSerial: number): boolean {
    const { weights = initialWeights, update } = this.report;
    return weights.serial === weightSerial && update?.phase !== "applying";
  }

  /** Sequences from this gateway that are at least as urgent as `priority`. */
  ownUpTo(priority: number): number {
    return sumOf(this.own.slice(0, priority + 1), (count) => count ?? 0);
  }

  addSequences(priority: number, sequences: number): void {
    this.own[priority] = (this.own[priority] ?? 0) + sequences;
  }

  update(report: AgentReport): void {
    this.report = report;
    this.others = Math.max(0, report.signals.running + report.signals.waiting - this.ownUpTo(this.own.length));
    this.backingOff = false;
    this.silentChecks = 0;
  }
}

export type LossCause = "gone" | "failed" | "reloaded" | "draining";

/** Tracks the service's agents from their reports: which can take requests, and which have lost their sequences. */
export class AgentRegistry {
  private readonly agents = new Map<string, RegisteredAgent>();
  /** The agents that can generate, now or as soon as their switch has committed. */
  serving: RegisteredAgent[] = [];
  /** The context length of vLLM or SGLang, however it was set. The last value is kept while no unit serves. */
  engineContextLength: number | undefined;
  private weightSerial = initialWeights.serial;
  private unconfirmed: UnconfirmedUpdate | undefined;

  /** `onLost` is called when the sequences on an agent can no longer be counted on. */
  constructor(private readonly onLost: (agent: RegisteredAgent, cause: LossCause) => void) {}

  /** Tokens of the longest sequence that some agent can hold; unknown while none serves. */
  get maxSequenceTokens(): number | undefined {
    if (this.serving.length === 0) return undefined;
    return Math.max(...this.serving.map(({ report }) => report.capabilities.maxSequenceTokens));
  }

  /** The serial of an update that serves although the operator has not confirmed it. */
  get unconfirmedSerial(): number | undefined {
    return this.unconfirmed?.appliedEverywhere ? this.unconfirmed.serial : undefined;
  }

  expectWeights({ weights, incomingSerial }: ServiceControls): void {
    this.weightSerial = weights.serial;
    if (incomingSerial !== this.unconfirmed?.serial) {
      this.unconfirmed = incomingSerial === undefined ? undefined : new UnconfirmedUpdate(incomingSerial);
    }
    this.refresh();
  }

  update(report: AgentReport): void {
    const before = this.agents.get(report.instance);
    const cause = before?.serving ? lossBetween(before.report, report) : undefined;
    const sameEpoch = before?.report.arrangement?.epoch === report.arrangement?.epoch;
    const agent = before && sameEpoch ? before : new RegisteredAgent(report);
    agent.update(report);
    this.agents.set(report.instance, agent);
    if (before && cause) this.onLost(before, cause);
    if (agent !== before) this.forget((other) => supersedes(report, other.report));
    this.refresh();
  }

  /**
   * Called once per lease interval. Forgets agents that have long been silent, and returns the units in doubt:
   * those that are committing or have a silent member, whose sequences may be alive although no agent lists them.
   */
  check(): Set<number> {
    this.forget((agent) => agent.silentChecks * leaseIntervalMs >= reportStaleMs);
    const inDoubt = new Set<number>();
    for (const agent of this.agents.values()) {
      const silent = agent.silentChecks++ > 0;
      if (agent.committing || (silent && agent.serving)) inDoubt.add(agent.report.unit);
      if (agent.serving) agent.servingChecks += 1;
    }
    this.unconfirmed?.check([...this.agents.values()].map(({ report }) => report));
    this.refresh();
    return inDoubt;
  }

  private forget(gone: (agent: RegisteredAgent) => boolean): void {
    for (const agent of [...this.agents.values()].filter(gone)) {
      this.agents.delete(agent.report.instance);
      if (agent.serving) this.onLost(agent, "gone");
    }
  }

  private refresh(): void {
    const weightSerial = this.unconfirmedSerial ?? this.weightSerial;
    this.serving = [];
    for (const agent of this.agents.values()) {
      const { arrangement } = agent.report;
      if (!agent.serving || !arrangement || agent.nodesServed === 0) continue;
      const members = arrangement.members.map(({ instance }) => this.agents.get(instance));
      const whole = members.every((member) => member?.report.phase === "serving");
      const awaitsPeers = !whole && agent.servingChecks < checksToWaitForPeers;
      agent.staleWeights = members.some((member) => member?.serving && !member.hasWeights(weightSerial));
      agent.unsettled = awaitsPeers || agent.staleWeights || members.some((member) => member?.committing);
      // Only in `tp` does a node step without the others.
      if (whole || arrangement.layout === "tp") this.serving.push(agent);
    }
    if (this.serving.some(runsExternalEngine)) this.engineContextLength = this.maxSequenceTokens;
  }
}

function runsExternalEngine({ report }: RegisteredAgent): boolean {
  return externalStrategies.some((strategy) => report.capabilities.strategies.includes(strategy));
}

/** A member that a switch leaves empty has handed its sequences over, so that is no loss. */
function lossBetween(before: AgentReport, after: AgentReport): LossCause | undefined {
  if (after.phase === "empty") return undefined;
  if (after.phase === "failed") return "failed";
  if (after.draining) return "draining";
  const epoch = after.arrangement?.epoch ?? 0;
  const loadedAnew = epoch !== before.arrangement?.epoch && (after.switch?.epoch ?? 0) < epoch;
  return after.phase === "loading" || loadedAnew ? "reloaded" : undefined;
}

/** Whether `report` comes from the process that has taken over the slot of `other`. */
function supersedes(report: AgentReport, other: AgentReport): boolean {
  const sameSlot = report.unit === other.unit && report.node === other.node;
  return sameSlot && (report.arrangement?.epoch ?? 0) > (other.arrangement?.epoch ?? Number.POSITIVE_INFINITY);
}

/**
 * A weight update that the operator has not confirmed. Agents that have applied it no longer hold the old weights, so
 * if the operator is lost just then, nothing could be served. Once all have applied it, it cannot fail any more, and
 * the gateway goes ahead.
 */
class UnconfirmedUpdate {
  private unanimousChecks = 0;

  constructor(readonly serial: number) {}

  /** Once true it stays true, since tokens may have been made with the new weights. */
  get appliedEverywhere(): boolean {
    return this.unanimousChecks >= checksToWaitForOperator;
  }

  check(agents: AgentReport[]): void {
    if (this.appliedEverywhere) return;
    const members = agents.filter(({ phase }) => phase !== "empty");
    const applied = ({ phase, weights }: AgentReport): boolean =>
      phase === "serving" && weights?.serial === this.serial;
    this.unanimousChecks = members.length > 0 && members.every(applied) ? this.unanimousChecks + 1 : 0;
  }
}
