import { minBy, sumOf } from "../../support/collections.js";
import { roundedAll, roundedCount, roundedDuration } from "../../support/format.js";
import { type LiveUnit, type PolicyContext, switchTo } from "../context.js";
import type { Explanation, UnitDecision } from "../types.js";

/** Leaving `cp` drops the prefix cache, so an idle unit waits this long for a conversation's next turn. */
const nextTurnMs = 60_000;

/**
 * Switches a unit to `cp` for a prompt that needs it, and to `tp` once none does. Other units are left to later rules.
 */
export function serveLongPrompts(context: PolicyContext): Map<number, UnitDecision> {
  const { live, state } = context;
  const heldTokens = Math.max(0, ...(state.tiers ?? []).map((tier) => tier.heldForCpTokens ?? 0));
  const able = live.filter(({ signals, layouts }) => signals.sequenceTokenCapacity && layouts.includes("cp"));
  // One unit is enough for the held requests. One that is changing may be on its way there.
  const fitting = able.filter((unit) => heldTokens > capacityOf(unit, "tp") && heldTokens <= capacityOf(unit, "cp"));
  const settled = state.units.every(({ phase }) => phase !== "changing");
  const host =
    fitting.find(({ layout }) => layout === "cp") ??
    minBy(settled ? fitting : [], ({ cooling, demand }) => (cooling ? Number.MAX_VALUE : demand));

  const decisions = new Map<number, UnitDecision>();
  for (const unit of able) {
    const wanted = unit === host ? heldTokens : 0;
    const decision = unit.layout === "cp" ? leaveCp(context, unit, wanted) : enterCp(context, unit, wanted);
    if (decision) decisions.set(unit.unit, decision);
  }
  return decisions;
}

function capacityOf({ signals }: LiveUnit, layout: "tp" | "cp"): number {
  return signals.sequenceTokenCapacity?.[layout] ?? 0;
}

function enterCp(context: PolicyContext, unit: LiveUnit, heldTokens: number): UnitDecision | undefined {
  const why = heldTokens > 0 ? tooLong(unit, heldTokens) : tooSlow(context, unit);
  if (!why || unit.nodes === 1) return undefined;
  if (unit.cooling) return `it is cooling down after its last switch, though ${why.reason}`;
  return switchTo(unit, "cp", { cause: "LongPrompt", ...why });
}

function tooLong(unit: LiveUnit, tokens: number): Explanation {
  const [nodeTokens, unitTokens] = [capacityOf(unit, "tp"), capacityOf(unit, "cp")];
  return {
    reason: `a request needs ${roundedCount(tokens, "token")} of KV; one node holds ${nodeTokens}, and cp ${unitTokens}`,
    numbers: { tokens, nodeTokens, unitTokens },
  };
}

/** In `cp` prompts take turns on all nodes, so one waits for every other that is as urgent. */
function tooSlow({ settings }: PolicyContext, unit: LiveUnit): Explanation | undefined {
  const { layout, costs, signals } = unit;
  const backlogs = (signals.prefills ?? []).toSorted((a, b) => a.priority - b.priority);
  for (const { priority, tokens, waitedMs, aloneMs } of backlogs) {
    const { name, timeToFirstTokenMs: goalMs = Number.POSITIVE_INFINITY } = settings.tiers[priority] ?? {};
    const prefillMsBefore = aloneMs[layout] ?? 0;
    if (waitedMs + prefillMsBefore <= goalMs) continue;
    const prefillMsAfter = sumOf(backlogs, (other) => (other.priority <= priority ? other.allInCpMs : 0));
    const switchMs = costs.switchMs(layout, "cp").totalMs;
    const savingMs = prefillMsBefore - prefillMsAfter - switchMs - costs.switchMs("cp", "tp").pauseMs;
    if (savingMs <= settings.minGain * prefillMsBefore) continue;
    return {
      reason:
        `a prompt of tier ${name} would miss its ${roundedDuration(goalMs)} to the first token: its last ` +
        `${roundedCount(tokens, "token")} take ${roundedDuration(prefillMsBefore)} in ${layout} and ${roundedDuration(prefillMsAfter)} in cp`,
      numbers: roundedAll({ tokens, goalMs, prefillMsBefore, prefillMsAfter, switchMs }),
    };
  }
  return undefined;
}

/** A sequence's KV lands on one node beside that node's old share of it. Without room, it would be prefilled again. */
function keepsKv({ signals, nodes }: LiveUnit): boolean {
  const tokens = Math.min(signals.longestSequenceTokens ?? 0, signals.kvTokensUsed);
  return tokens * (nodes + 1) <= (signals.kvTokenCapacity.tp ?? Number.POSITIVE_INFINITY);
}

/** Decoding is slower in `cp`, since every layer of every step crosses nodes. */
function leaveCp(context: PolicyContext, unit: LiveUnit, heldTokens: number): UnitDecision {
  const { signals, costs } = unit;
  const tokens = Math.max(heldTokens, signals.longestSequenceTokens ?? 0);
  const nodeTokens = capacityOf(unit, "tp");
  if (tokens > nodeTokens || !keepsKv(unit))
    return `it is kept in cp for a sequence of ${roundedCount(tokens, "token")}`;
  const idleMs = unit.demand === 0 ? context.heldMs(`unit ${unit.unit} is idle in cp`) : nextTurnMs;
  if (idleMs < nextTurnMs) return "it is kept in cp for a conversation's next turn";
  const backlogs = signals.prefills ?? [];
  const inCpMs = sumOf(backlogs, ({ allInCpMs }) => allInCpMs);
  const inTpMs = Math.max(0, ...backlogs.map(({ aloneMs }) => aloneMs.tp ?? 0));
  const gainsMs = inTpMs * (1 - context.settings.minGain) - inCpMs;
  if (gainsMs > costs.switchMs("cp", "tp").pauseMs) return "it is kept in cp until a long prompt is prefilled";
  if (unit.cooling) return "it is cooling down after its last switch";
  return switchTo(unit, "tp", {
    cause: "LongPromptEnded",
    reason: "no long prompt is left to prefill, and every sequence fits on one node, where it decodes faster",
    numbers: { tokens, nodeTokens },
  });
}
