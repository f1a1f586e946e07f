import { expect, it, onTestFailed } from "vitest";
import { scratchFolder } from "../support/fixtures.js";
import { moments } from "./harness/moments.js";
import { faultNames, planInjections } from "./harness/plan.js";
import { runFaults } from "./harness/run.js";
import { SeededRandom } from "./harness/seeded-random.js";

it("plans every fault at every moment before any pair comes twice", () => {
  const pairs = faultNames.length * moments.length;
  const plan = planInjections(new SeededRandom(5), pairs);
  expect(new Set(plan.map(({ fault, moment }) => `${fault} ${moment}`)).size).toBe(pairs);
  expect(plan).toEqual(planInjections(new SeededRandom(5), pairs));
});

// The run itself checks every token, every rollout and what is left over. `npm run bench -- faults` is a long one.
it("keeps every promise through each kind of fault, and in each phase of a switch and of an update", async ({
  signal,
}) => {
  const lines: string[] = [];
  onTestFailed(() => console.error(lines.slice(-150).join("\n")));
  const log = (line: string) => lines.push(line);
  const sizes = { faults: faultNames.length, switches: 0 };
  const outcome = await runFaults({ folder: scratchFolder(), seed: 1, ...sizes, signal, log });
  expect(new Set(outcome.injections.map(({ moment }) => moment))).toEqual(new Set(moments));
  expect(outcome.rollouts.samples).toBeGreaterThan(0);
  expect(outcome.checked.tokens).toBeGreaterThan(0);
}, 900_000);
