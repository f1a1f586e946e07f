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
  onHealed?(injection: Injection, seconds: number): void;
}

export interface Outcome {
  injections: (Injection & { healedSeconds: number })[];
  streams: Streams["counts"];
  rollouts: Rollouts["counts"];
  checked: OutputChecker["counts"];
  switches: Changes["switches"];
  updates: Changes["updates"];
  directStreamsCut: number;
  memory: MemoryLog["lives"];
}

/** Injects faults into a busy service. It rejects at the first failed check, and leaves no process behind. */
export async function runFaults(options: RunOptions): Promise<Outcome> {
  const models = ["even", "odd"].map((name) => join(options.folder, name));
  for (const model of models) cpSync(fixture, model, { recursive: true });
  nudgeWeights(at(models, 1));
  const references = await Promise.all(models.map(startReference));
  const installation = await Installation.start(options.folder, options.log);
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  options.signal?.addEventListener("abort", () => stop.abort(options.signal?.reason));
  try {
    await installation.install(at(models, 0));
    return await exercise(installation, new OutputChecker(references), models, options, stop.signal);
  } finally {
    stop.abort();
    await Promise.all([installation.stop(), ...references.map((reference) => reference.close())]);
  }
}

async function exercise(
  installation: Installation,
  checker: OutputChecker,
  models: string[],
  options: RunOptions,
  signal: AbortSignal,
): Promise<Outcome> {
  const plan = planInjections(new SeededRandom(options.seed), options.faults, options.outageMs);
  const random = new SeededRandom(-options.seed);
  const [watch, memory] = [new AgentWatcher(installation), new MemoryLog()];
  const [streams, rollouts] = [new Streams(installation, checker, signal), new Rollouts(installation, checker, signal)];
  const changes = new Changes(installation, checker, random, models, signal);
  const injector = new FaultInjector({ installation, watch, changes, streams, random, signal });
  const { switches, updates } = changes;
  const injections: Outcome["injections"] = [];
  const { budgetMs = Infinity } = options;
  const startedMs = performance.now();
  let current: Injection | undefined;
  let injecting = true;

  const injectEach = async (part: Injection[], switchCount: number, untilMs: number): Promise<void> => {
    const before = switches.succeeded;
    for (const [index, injection] of part.entries()) {
      if (performance.now() - startedMs > untilMs) return;
      current = injection;
      const healedSeconds = await injector.inject(injection);
      const faults = injections.push({ ...injection, healedSeconds });
      options.onHealed?.(injection, healedSeconds);
      while (switches.succeeded - before < (switchCount * (index + 1)) / part.length) {
        await until("a switch to succeed", () => changes.switch(), signal);
      }
      if (switchCount > 0 && faults % faultsPerMeasurement === 0) {
        await memory.measure(installation, { faults, switches: switches.succeeded });
      }
    }
  };
  const injectAll = async (): Promise<void> => {
    await until("the first answer", () => streams.counts.finished > 0, signal);
    // Growing memory shows only in a process that lives, so most switches come after the last kill.
    const gentle = plan.filter((injection) => !endsProcess(injection));
    await injectEach(plan.filter(endsProcess), 0, budgetMs / 2);
    await injectEach(gentle, options.switches, budgetMs);
    injecting = false;
  };
  const goesOn = (): boolean => injecting;
  const traffic = [rollouts.run(goesOn), ...range(clients).map((client) => streams.runClient(3 * client, goesOn))];
  await Promise.all([injectAll(), ...traffic]).catch((cause: unknown) => {
    const when = current ? `after "${current.fault}" while ${current.moment}` : "before any fault";
    throw new Error(`${when}: ${messageOf(cause)}`, { cause });
  });

  await checkIdle(installation, watch);
  await checkDeletion(installation);
  const crashed = installation.processes.filter(({ failed }) => failed);
  assert.equal(crashed.map(({ role }) => role).join(), "", "a process crashed that nobody had killed");
  const counts = { streams: streams.counts, rollouts: rollouts.counts, checked: checker.counts };
  const directStreamsCut = sumOf(installation.processes, ({ streamsCut }) => streamsCut);
  return { injections, ...counts, switches, updates, directStreamsCut, memory: memory.lives };
}
