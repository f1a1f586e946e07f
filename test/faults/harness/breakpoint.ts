// A phase of a tiny model's switch is over in milliseconds, too soon to aim at from outside. So an armed agent stops
// itself within the phase, and the harness injects its fault while it stands still.
import { Agent } from "../../../src/agent/agent.js";
import { type Moment, momentsOf } from "./moments.js";

/** These end only when the operator hears of them, so the agent stops before it has reported them. */
const untold: string[] = ["committed", "applied"];
/** The order that ends these has not been acted on when it shows in a report. */
const waiting: string[] = ["prepared", "staged"];

let armed: { moment: Moment; fraction: number; tripped(late: boolean): void; timer?: NodeJS.Timeout } | undefined;
const entered = new Map<string, { change: string; atMs: number }>();
const shortestMs = new Map<string, number>();

export function arm(order: { moment: Moment; fraction: number }, tripped: (late: boolean) => void): void {
  armed = { ...order, tripped };
}

function trip(late = false): void {
  clearTimeout(armed?.timer);
  armed?.tripped(late);
  armed = undefined;
  process.kill(process.pid, "SIGSTOP");
}

function enter(moment: string, change: string): void {
  entered.set(moment, { change, atMs: performance.now() });
  if (armed?.moment !== moment) return;
  if (untold.includes(moment)) trip();
  else armed.timer = setTimeout(trip, armed.fraction * (shortestMs.get(moment) ?? 20));
}

function leave(moment: string, enteredMs: number): void {
  entered.delete(moment);
  shortestMs.set(moment, Math.min(performance.now() - enteredMs, shortestMs.get(moment) ?? Infinity));
  if (armed?.moment === moment && armed.timer) trip(!waiting.includes(moment));
}

// An agent makes a report at every change of its state, before it acts on the change or tells of it.
const { report } = Agent.prototype;
Agent.prototype.report = function () {
  const made = report.call(this);
  const shown = momentsOf(made);
  for (const [moment, { change, atMs }] of entered) if (shown.get(moment) !== change) leave(moment, atMs);
  for (const [moment, change] of shown) if (!entered.has(moment)) enter(moment, change);
  return made;
};
