import assert from "node:assert/strict";
import { setMaxListeners } from "node:events";
import { cpSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { at, range, sumOf } from "../../../src/support/collections.js";
import { messageOf } from "../../../src/support/errors.js";
import { nudgeWeights } from "../../support/nudge-weights.js";
import { AgentWatcher } from "./agent-watcher.js";
import { Changes } from "./changes.js";
import { FaultInjector } from "./fault-injector.js";
import { Installation } from "./installation.js";
import { checkDeletion, checkIdle } from "./leftovers.js";
import { MemoryLog } from "./memory.js";
import { OutputChecker } from "./output-checker.js";
import { endsProcess, type Injection, planInjections } from "./plan.js";
import { startReference } from "./reference.js";
import { Rollouts } from "./rollouts.js";
import { SeededRandom } from "./seeded-random.js";
import { Streams } from "./streams.js";
import { until } from "./until.js";

const fixture = dirname(createRequire(import.meta.url).resolve("#root/test/fixtures/models/qwen3-moe/config.json"));
const clients = 2;
const faultsPerMeasurement = 4;

export interface RunOptions {
  /** An empty folder. */
  folder: string;
  /** It decides the faults, their order and their moments. Processes still race as they will. */
  seed: number;
  faults: number;
  /** How many must succeed between the faults that end no process. With 0, memory is not measured. */
  switches: number;
  outageMs?: number;
  /** No fault begins after this long, and none that ends a process after half of it. */
  budgetMs?: number;
  /** Ends the run at once. */
  signal?: AbortSignal;
  /** Gets every process's log, and the harness's own. */
  log(line: string): void;
  onHealed?(strike: Injection, seconds: number): void;
}

export interface Outcome {
  strikes: (Injection & { healedSeconds: number })[];
  streams: Streams["counts"];
  rollouts: Rollouts["counts"];
  checked: OutputChecker["counts"];
  switches: Changes["switches"];
  updates: Changes["updates"];
  directStreamsCut: number;
  memory: MemoryLog["lives"];
}

/** Strikes a busy service again and again. It rejects at the first broken promise, and leaves no process behind. */
export async function runFaults(options: RunOptions): Promise<Outcome> {
  const models = ["even", "odd"].map((name) => join(options.folder, name));
  for (const model of models) cpSync(fixture, model, { recursive: true });
  nudgeWeights(at(models, 1));
  const references = await Promise.all(models.map(startReference));
  const site = await Installation.start(options.folder, options.log);
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  options.signal?.addEventListener("abort", () => stop.abort(options.signal?.reason));
  try {
    await site.install(at(models, 0));
    return await exercise(site, new OutputChecker(references), models, options, stop.signal);
  } finally {
    stop.abort();
    await Promise.all([site.stop(), ...references.map((reference) => reference.close())]);
  }
}

async function exercise(
  site: Installation,
  judge: OutputChecker,
  models: string[],
  options: RunOptions,
  signal: AbortSignal,
): Promise<Outcome> {
  const plan = planInjections(new SeededRandom(options.seed), options.faults, options.outageMs);
  const dice = new SeededRandom(-options.seed);
  const [watch, memory] = [new AgentWatcher(site), new MemoryLog()];
  const [streams, rollouts] = [new Streams(site, judge, signal), new Rollouts(site, judge, signal)];
  const changes = new Changes(site, judge, dice, models, signal);
  const striker = new FaultInjector({ site, watch, changes, streams, dice, signal });
  const { switches, updates } = changes;
  const strikes: Outcome["strikes"] = [];
  const { budgetMs = Infinity } = options;
  const startedMs = performance.now();
  let current: Injection | undefined;
  let striking = true;

  const strikeEach = async (part: Injection[], switchCount: number, untilMs: number): Promise<void> => {
    const before = switches.succeeded;
    for (const [index, strike] of part.entries()) {
      if (performance.now() - startedMs > untilMs) return;
      current = strike;
      const healedSeconds = await striker.inject(strike);
      const faults = strikes.push({ ...strike, healedSeconds });
      options.onHealed?.(strike, healedSeconds);
      while (switches.succeeded - before < (switchCount * (index + 1)) / part.length) {
        await until("a switch to succeed", () => changes.switch(), signal);
      }
      if (switchCount > 0 && faults % faultsPerMeasurement === 0) {
        await memory.measure(site, { faults, switches: switches.succeeded });
      }
    }
  };
  const strikeAll = async (): Promise<void> => {
    await until("the first answer", () => streams.counts.finished > 0, signal);
    // Growing memory shows only in a process that lives, so most switches come after the last kill.
    const gentle = plan.filter((strike) => !endsProcess(strike));
    await strikeEach(plan.filter(endsProcess), 0, budgetMs / 2);
    await strikeEach(gentle, options.switches, budgetMs);
    striking = false;
  };
  const goesOn = (): boolean => striking;
  const traffic = [rollouts.run(goesOn), ...range(clients).map((client) => streams.runClient(3 * client, goesOn))];
  await Promise.all([strikeAll(), ...traffic]).catch((cause: unknown) => {
    const when = current ? `after "${current.fault}" while ${current.moment}` : "before any fault";
    throw new Error(`${when}: ${messageOf(cause)}`, { cause });
  });

  await checkIdle(site, watch);
  await checkDeletion(site);
  const crashed = site.processes.filter(({ failed }) => failed);
  assert.equal(crashed.map(({ role }) => role).join(), "", "a process crashed that nobody had killed");
  const counts = { streams: streams.counts, rollouts: rollouts.counts, checked: judge.counts };
  const directStreamsCut = sumOf(site.processes, ({ streamsCut }) => streamsCut);
  return { strikes, ...counts, switches, updates, directStreamsCut, memory: memory.lives };
}
