import type { ControlsStatus } from "../../src/api/service-controls.js";
import { specWeights, type UpdateProgress, type Weights } from "../../src/protocol/controls.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Arrangement, Command } from "../../src/protocol/unit.js";
import { minBy } from "../../src/support/collections.js";
import { reportOf, type UnitView } from "./unit-view.js";

/** Where the members of a unit stand with their weights. */
export class UnitWeights {
  private readonly agents: (AgentReport | undefined)[];
  private readonly latest: UpdateProgress | undefined;
  /** Each member's part in the latest attempt, if it has heard of that. */
  private readonly parts: (UpdateProgress | undefined)[];

  constructor(
    view: UnitView,
    private readonly target: Arrangement,
  ) {
    this.agents = target.members.map((member) => reportOf(view, member));
    const updates = this.agents.map((agent) => (agent?.update?.epoch === target.epoch ? agent.update : undefined));
    this.latest = minBy(updates, (update) => -(update?.attempt ?? 0));
    this.parts = updates.map((update) => (update?.attempt === this.latest?.attempt ? update : undefined));
  }

  holds({ serial }: Weights): boolean {
    return !this.some("applying") && this.agents.every((agent) => (agent?.weights ?? specWeights).serial === serial);
  }

  hasStaged({ serial }: Weights): boolean {
    return this.parts.every(
      (part) => part?.serial === serial && ["staged", "applying", "applied"].includes(part.phase),
    );
  }

  /** Why the latest attempt at these weights failed, if it did. */
  failure({ serial }: Weights): UpdateProgress["failure"] {
    return this.parts.find((part) => part?.serial === serial && part.failure)?.failure;
  }

  /** The command that brings the unit nearer to `weights`. */
  next(weights: Weights, may: { begin: boolean; apply: boolean }): Command | undefined {
    const { epoch } = this.target;
    const attempt = this.latest?.attempt ?? 0;
    if (this.some("staging", "staged")) {
      if (this.some("applying", "applied")) return { type: "apply", epoch, attempt };
      const hopeless = this.some("failed", "discarded") || this.latest?.serial !== weights.serial;
      if (hopeless) return { type: "discard", epoch, attempt };
      if (!this.hasStaged(weights)) return { type: "stage", epoch, attempt, weights };
      return may.apply ? { type: "apply", epoch, attempt } : undefined;
    }
    if (this.some("applying") || this.holds(weights) || !may.begin) return undefined;
    return { type: "stage", epoch, attempt: attempt + 1, weights };
  }

  private some(...phases: UpdateProgress["phase"][]): boolean {
    return this.parts.some((part) => part && phases.includes(part.phase));
  }
}

/** What a switch must wait for, so that all its members hold the same weights from start to end. */
export function weightsAwaited(
  controls: ControlsStatus | undefined,
  view: UnitView,
  target: Arrangement,
): string | undefined {
  const weights = controls?.update?.weights ?? controls?.weights ?? specWeights;
  const settled = !controls?.update && new UnitWeights(view, target).holds(weights);
  return settled ? undefined : `waiting for the update to weights ${weights.version}`;
}
