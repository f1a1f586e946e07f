import type { LayoutSwitchStatus } from "../../api/layout-switch.js";
import type { Strategy } from "../../protocol/unit.js";
import { count } from "../../support/words.js";
import { cost, type SwitchCost } from "./words.js";

/** Adds up the switches of a run as they succeed, since only the latest stay as resources. */
export class SwitchTotals {
  private switches = 0;
  private readonly strategies = new Set<Strategy>();
  private readonly total: SwitchCost = {};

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
    const how = this.switches > 0 ? ` by ${[...this.strategies].join(" and ")} (${cost(this.total)})` : "";
    return `${count(this.switches, "switch")}${how}`;
  }
}
