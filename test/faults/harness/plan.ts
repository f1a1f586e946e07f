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
  /** The node count that the interrupted switch goes to, if it is a resize. */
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
export function planInjections(random: SeededRandom, count: number, outageMs?: number): Injection[] {
  const [names, times] = [random.shuffle(faultNames), random.shuffle(moments)];
  const injections = range(count).map((index): Injection => {
    const [round, place] = [Math.floor(index / names.length), index % names.length];
    const [fault, moment] = [at(names, place), at(times, (place + round) % times.length)];
    const resizes = duringResizes.includes(fault) && switchMoments.some((one) => one === moment) && round % 2 === 0;
    const size = resizes ? random.pick([nodes - 1, nodes + 1]) : undefined;
    return { fault, moment, fraction: random.fraction(), ms: longestMs * random.fraction(), nodes: size };
  });
  const long: FaultName[] = ["kill NATS", "freeze an agent until it is given up"];
  const outages = outageMs
    ? long.map((fault): Injection => ({ fault, moment: "serving", fraction: 0, ms: outageMs }))
    : [];
  return [...outages, ...random.shuffle(injections)];
}

export function endsProcess({ fault, moment, nodes }: Injection): boolean {
  return lethal.includes(fault) || moment === "loading" || nodes !== undefined;
}
