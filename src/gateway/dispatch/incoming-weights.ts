import type { AgentReport } from "../../protocol/reports.js";

/** An operator that lives confirms an update at once. In this time a gateway also hears of every agent. */
const checksToWait = 3;

/**
 * An update that the operator has not confirmed. Agents that have applied it no longer hold the weights before it, so
 * if the operator is lost just then, nothing could be served. Once all have applied it, it cannot fail any more, and
 * the gateway goes ahead.
 */
export class IncomingWeights {
  private unanimousChecks = 0;

  constructor(readonly serial: number) {}

  /** It stays so, since tokens may have been made. */
  get taken(): boolean {
    return this.unanimousChecks >= checksToWait;
  }

  check(agents: AgentReport[]): void {
    if (this.taken) return;
    const members = agents.filter(({ phase }) => phase !== "empty");
    const applied = ({ phase, weights }: AgentReport): boolean =>
      phase === "serving" && weights?.serial === this.serial;
    this.unanimousChecks = members.length > 0 && members.every(applied) ? this.unanimousChecks + 1 : 0;
  }
}
