import { createWriteStream } from "node:fs";
import { devNull } from "node:os";
import { parseArgs } from "node:util";
import { at, groupBy, minBy, sumOf } from "../src/support/collections.js";
import { InputError } from "../src/support/errors.js";
import { shutdownSignal } from "../src/support/process.js";
import type { MemorySample } from "../test/faults/harness/memory.js";
import { moments } from "../test/faults/harness/moments.js";
import { faultNames } from "../test/faults/harness/plan.js";
import { type Outcome, runFaults } from "../test/faults/harness/run.js";
import { withScratchFolder } from "./support/scratch.js";
import { median } from "./support/statistics.js";

/** A long run of the fault test. docs/internals/testing.md has its options. */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({
    args,
    options: {
      faults: { type: "string", default: "200" },
      switches: { type: "string", default: "1000" },
      "outage-seconds": { type: "string", default: "60" },
      minutes: { type: "string", default: "240" },
      seed: { type: "string", default: "1" },
      log: { type: "string", default: devNull },
    },
  });
  const count = (name: Exclude<keyof typeof values, "log">, least: number): number => {
    const value = Number(values[name]);
    if (Number.isInteger(value) && value >= least) return value;
    throw new InputError(`--${name} must be a whole number of at least ${least}, not ${values[name]}`);
  };
  const sizes = { faults: count("faults", 1), switches: count("switches", 0), seed: count("seed", 1) };
  const [outageMs, budgetMs] = [1000 * count("outage-seconds", 0), 60_000 * count("minutes", 1)];
  const file = createWriteStream(values.log);
  const elapsed = (): string => (performance.now() / 1000).toFixed(2);
  let healed = 0;
  const outcome = await withScratchFolder((folder) =>
    runFaults({
      ...{ folder, outageMs, budgetMs, ...sizes, signal: shutdownSignal() },
      log: (line) => file.write(`${elapsed()} ${line}\n`),
      onHealed: ({ fault, moment }, seconds) =>
        console.error(`${elapsed()} s, ${++healed}: ${fault} while ${moment}; healed in ${seconds.toFixed(1)} s`),
    }),
  );
  const { injections, memory, ...counts } = outcome;
  console.log(`${injections.length} faults in ${elapsed()} s, and every check held.`, counts);
  printCoverage(injections);
  printMemory(memory);
}

function printCoverage(injections: Outcome["injections"]): void {
  const rows = faultNames.flatMap((name) => {
    const own = injections.filter(({ fault }) => fault === name);
    if (own.length === 0) return [];
    const seconds = own.map(({ healedSeconds }) => healedSeconds);
    const hits = moments.map((one) => [one, own.filter(({ moment }) => moment === one).length]);
    const healing = { "median s": +median(seconds).toFixed(1), "worst s": +Math.max(...seconds).toFixed(1) };
    return [[name, { ...Object.fromEntries(hits), ...healing }]];
  });
  console.table(Object.fromEntries(rows));
}

/** For each role, the process that lived longest: the first and the last quarter of its samples. */
function printMemory(lives: Outcome["memory"]): void {
  for (const [role, own] of groupBy(lives, ([{ role }]) => role)) {
    const [, samples = []] = minBy(own, ([, { length }]) => -length) ?? [];
    const quarter = Math.ceil(samples.length / 4);
    const [first, last] = [at(samples, 0), at(samples, samples.length - 1)];
    console.log(
      `${role}, through ${last.faults - first.faults} faults and ${last.switches - first.switches} switches:`,
    );
    for (const field of ["heapBytes", "residentBytes"] as const) {
      const megabytes = (some: MemorySample[]): number => sumOf(some, (one) => one[field]) / some.length / 1e6;
      const [early, late] = [megabytes(samples.slice(0, quarter)), megabytes(samples.slice(-quarter))];
      const series = samples.map((one) => megabytes([one]).toFixed(1)).join(" ");
      const name = field.replace("Bytes", "");
      console.log(`  ${name}: ${early.toFixed(1)} to ${late.toFixed(1)} MB, ${(late / early).toFixed(2)}× (${series})`);
    }
  }
}
