import type { Layout } from "../../protocol/unit.js";
import { roundedAll, roundedCount, roundedDuration } from "../../support/format.js";
import { confirmMs, fitsInKvCache, type LiveUnit, type PolicyContext, switchTo } from "../context.js";
import type { UnitDecision } from "../types.js";

/** A KV cache this full is what keeps waiting sequences out. */
const kvFull = 0.9;

interface Pace {
  batch: number;
  stepMs: number;
}

interface Comparison {
  now: Pace;
  next: Pace;
  /** The fraction of the time per token that the other layout saves. */
  gain: number;
  text: string;
}

/** Switches a unit to the layout that makes its tokens faster, when that repays the switch. Else says why not. */
export function chooseLayout(context: PolicyContext, unit: LiveUnit): UnitDecision {
  const { layout: from, signals, costs } = unit;
  const to = from === "tp" ? "ep" : "tp";
  if (signals.running === 0) return "it is idle";
  if (!unit.layouts.includes(to)) return `its engine cannot run ${to}`;

  // When memory caps the batch, a roomier layout would run more sequences, and so is judged with them.
  const memoryBound = signals.kvTokensUsed >= kvFull * (costs.kvTokens(from) ?? Number.POSITIVE_INFINITY);
  const present = compare(unit, to, memoryBound ? unit.demand : signals.running);
  if (!present) return "step times are not known for both layouts";
  if (present.gain < context.settings.minGain) return present.text;
  if ((compare(unit, to, unit.demand)?.gain ?? 0) <= 0) return `the waiting sequences will make ${from} faster`;
  if (!fitsInKvCache(unit, to)) return `the KV cache of ${to} would not hold the work`;

  const favouredMs = context.heldMs(`unit ${unit.unit} favours ${to}`);
  if (unit.cooling) return "it is cooling down after its last switch";
  if (unit.ramping) return "its batch is still growing";
  if (favouredMs < confirmMs) return `${to} has only just become faster`;

  const { now, next, gain, text } = present;
  // While requests keep coming, the load is expected to last as long again as it has.
  const workMs = (unit.remainingTokens * now.stepMs * unit.demand) / now.batch;
  const horizonMs = Math.max(workMs, context.arrivalsPerSecond > 0 ? favouredMs : 0);
  const savingMs = gain * horizonMs;
  // Every batch ends small, so a move to `ep` must also pay for the way back.
  const switchMs = costs.switchMs(from, to).totalMs + (to === "ep" ? costs.switchMs(to, from).totalMs : 0);
  const balance = `saves about ${roundedDuration(savingMs)} and costs ${roundedDuration(switchMs)}`;
  if (savingMs <= switchMs) return `too little work remains: a switch ${balance}`;
  return switchTo(unit, to, {
    cause: "Throughput",
    reason: `${text}; switching ${balance}`,
    numbers: roundedAll({
      batch: now.batch,
      contextTokens: unit.meanContextTokens,
      stepMsBefore: now.stepMs,
      stepMsAfter: next.stepMs,
      horizonMs,
      savingMs,
      switchMs,
    }),
  });
}

/** How many of `sequences` a layout would run at once, and how fast. */
function pace(unit: LiveUnit, layout: Layout, sequences: number): Pace | undefined {
  const room = (unit.costs.kvTokens(layout) ?? Number.POSITIVE_INFINITY) / Math.max(1, unit.meanContextTokens);
  const batch = Math.min(sequences, Math.max(unit.signals.running, room));
  const stepMs = unit.costs.tokenMs(layout, batch, unit.meanContextTokens);
  return stepMs === undefined ? undefined : { batch, stepMs };
}

function compare(unit: LiveUnit, to: Layout, sequences: number): Comparison | undefined {
  const [now, next] = [pace(unit, unit.layout, sequences), pace(unit, to, sequences)];
  if (!now || !next) return undefined;
  const text =
    `with ${roundedCount(Math.round(now.batch), "sequence")} a step takes ${roundedDuration(now.stepMs)} in ${unit.layout} and ` +
    `${roundedDuration(next.stepMs)} in ${to}${next.batch > now.batch ? `, which holds ${Math.round(next.batch)}` : ""}`;
  return { now, next, gain: 1 - next.stepMs / next.batch / (now.stepMs / now.batch), text };
}
