import { at, range } from "../../../src/support/collections.js";
import { type FaultName, faults } from "./faults.js";
import { nodes } from "./installation.js";
import { type Moment, moments, switchMoments } from "./moments.js";
import type { SeededRandom } from "./seeded-random.js";

export interface Injection {
  fault: FaultName;
  moment: Moment;
  /** How far into the moment. */
  fraction: number;
  ms: number;
  /** The node count that the struck switch goes to, if it is a resize. */
  nodes?: number;
}

export const faultNames = Object.keys(faults) as FaultName[];

const longestMs = 1500;
const lethal: FaultName[] = ["kill an agent", "kill the gateway", "kill the operator"];
const duringResizes: FaultName[] = ["kill an agent", "kill the operator", "kill NATS", "cut the direct streams"];

/**
 * Each round has every fault, and shifts them along the moments, so that all pairs come before any comes twice. With
 * `outageMs`, two more last that long.
 */
export function planInjections(dice: SeededRandom, count: number, outageMs?: number): Injection[] {
  const [names, times] = [dice.shuffle(faultNames), dice.shuffle(moments)];
  const strikes = range(count).map((index): Injection => {
    const [round, place] = [Math.floor(index / names.length), index % names.length];
    const [fault, moment] = [at(names, place), at(times, (place + round) % times.length)];
    const resizes = duringResizes.includes(fault) && switchMoments.some((one) => one === moment) && round % 2 === 0;
    const size = resizes ? dice.pick([nodes - 1, nodes + 1]) : undefined;
    return { fault, moment, fraction: dice.fraction(), ms: longestMs * dice.fraction(), nodes: size };
  });
  const long: FaultName[] = ["kill NATS", "freeze an agent until it is given up"];
  const outages = outageMs
    ? long.map((fault): Injection => ({ fault, moment: "serving", fraction: 0, ms: outageMs }))
    : [];
  return [...outages, ...dice.shuffle(strikes)];
}

export function endsProcess({ fault, moment, nodes }: Injection): boolean {
  return lethal.includes(fault) || moment === "loading" || nodes !== undefined;
}
