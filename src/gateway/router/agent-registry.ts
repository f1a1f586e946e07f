import { initialWeights, type ServiceControls } from "../../protocol/controls.js";
import { externalStrategies } from "../../protocol/engine-settings.js";
import { leaseIntervalMs } from "../../protocol/generation.js";
import { type AgentReport, reportStaleMs } from "../../protocol/reports.js";
import { sumOf } from "../../support/collections.js";

/** A node that starts serving waits this many checks for its peers, lest it be given every held request. */
const checksToWaitForPeers = 3;

/** One agent during one epoch. A switch moves sequences, so what was sent before it may be on any member. */
export class RegisteredAgent {
  /** Sequences that this gateway has sent it and that are not finished, by priority. */
  private readonly own: number[] = [];
  private others = 0;
  /** It gave work back, and gets no more until its next report. */
  backingOff = false;
  /** Silence is counted in checks and not in time, so a gateway that was itself stalled blames nobody. */
  silentChecks = 0;
  servingChecks = 0;
  /** Its unit is committing a switch, still gathering or `stale`, so new work is better held or sent elsewhere. */
  unsettled = false;
  /** Its unit is changing its weights, or holds others than the service's. */
  staleWeights = false;

  constructor(public report: AgentReport) {}

  /** Nodes whose requests it takes. */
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

/** The service's agents, as their reports show them. */
export class AgentRegistry {
  private readonly agents = new Map<string, RegisteredAgent>();
  /** Those that can generate, if not right now then as soon as their switch has committed. */
  serving: RegisteredAgent[] = [];
  /** The context length of vLLM or SGLang, however it was set. It stands while no unit serves. */
  engineContextLength: number | undefined;
  private weightSerial = initialWeights.serial;
  private incoming: UnconfirmedUpdate | undefined;

  /** `lost` is called when the sequences on an agent can no longer be counted on. */
  constructor(private readonly lost: (agent: RegisteredAgent, cause: LossCause) => void) {}

  /** Tokens of the longest sequence that some agent can hold; unknown while none serves. */
  get maxSequenceTokens(): number | undefined {
    if (this.serving.length === 0) return undefined;
    return Math.max(...this.serving.map(({ report }) => report.capabilities.maxSequenceTokens));
  }

  /** The serial of an update that serves although the operator has not confirmed it. */
  get unconfirmedSerial(): number | undefined {
    return this.incoming?.appliedEverywhere ? this.incoming.serial : undefined;
  }

  expectWeights({ weights, incomingSerial }: ServiceControls): void {
    this.weightSerial = weights.serial;
    if (incomingSerial !== this.incoming?.serial) {
      this.incoming = incomingSerial === undefined ? undefined : new UnconfirmedUpdate(incomingSerial);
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
    if (before && cause) this.lost(before, cause);
    if (agent !== before) this.forget((other) => supersedes(report, other.report));
    this.refresh();
  }

  /**
   * Called once per lease interval. Forgets agents that have long been silent, and returns the units in doubt:
   * those that are committing or have a silent member, whose sequences may be well though nobody lists them.
   */
  check(): Set<number> {
    this.forget((agent) => agent.silentChecks * leaseIntervalMs >= reportStaleMs);
    const inDoubt = new Set<number>();
    for (const agent of this.agents.values()) {
      const silent = agent.silentChecks++ > 0;
      if (agent.committing || (silent && agent.serving)) inDoubt.add(agent.report.unit);
      if (agent.serving) agent.servingChecks += 1;
    }
    this.incoming?.check([...this.agents.values()].map(({ report }) => report));
    this.refresh();
    return inDoubt;
  }

  private forget(gone: (agent: RegisteredAgent) => boolean): void {
    for (const agent of [...this.agents.values()].filter(gone)) {
      this.agents.delete(agent.report.instance);
      if (agent.serving) this.lost(agent, "gone");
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
      const gathering = !whole && agent.servingChecks < checksToWaitForPeers;
      agent.staleWeights = members.some((member) => member?.serving && !member.hasWeights(weightSerial));
      agent.unsettled = gathering || agent.staleWeights || members.some((member) => member?.committing);
      // Only in `tp` does a node step without the others.
      if (whole || arrangement.layout === "tp") this.serving.push(agent);
    }
    if (this.serving.some(runsOutsideEngine)) this.engineContextLength = this.maxSequenceTokens;
  }
}

function runsOutsideEngine({ report }: RegisteredAgent): boolean {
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

/** An operator that lives confirms an update at once. In this time a gateway also hears of every agent. */
const checksToWaitForOperator = 3;

/**
 * An update that the operator has not confirmed. Agents that have applied it no longer hold the weights before it, so
 * if the operator is lost just then, nothing could be served. Once all have applied it, it cannot fail any more, and
 * the gateway goes ahead.
 */
export class UnconfirmedUpdate {
  private unanimousChecks = 0;

  constructor(readonly serial: number) {}

  /** It stays so, since tokens may have been made. */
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
