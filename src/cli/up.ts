import { once } from "node:events";
import { isFinished } from "../api/meta.js";
import type { Draft } from "../kube/objects.js";
import { MemoryCluster } from "../local/memory-cluster.js";
import { systemClock } from "../support/clock.js";
import { createLogger, silentLogger } from "../support/log.js";
import { shutdownSignal } from "../support/shutdown.js";
import { kernelWarning } from "./kernels.js";
import { startLocalMode } from "./local-mode.js";
import { localize } from "./manifest/localize.js";
import { readManifests } from "./manifest/manifest.js";
import { interruptedCode } from "./options.js";
import { watchOutcome } from "./up-outcome.js";
import { Narrator } from "./view/narrator.js";
import { Screen } from "./view/screen.js";

export interface UpOptions {
  filename: string[];
  port: number;
  nats?: string;
  redis?: string;
  exitWhenDone?: boolean;
  verbose?: boolean;
}

interface RunOptions extends Omit<UpOptions, "filename"> {
  /** Lines to print once the manifest's work is done. */
  conclusion?(): string[];
  /** It runs in a network namespace of its own, so no browser can open the live view. */
  unreachable?: boolean;
}

export async function up({ filename, ...options }: UpOptions): Promise<void> {
  await runLocally(localize(await readManifests(filename)), options);
}

export async function runLocally(
  drafts: Draft[],
  { exitWhenDone, verbose, conclusion, unreachable, ...options }: RunOptions,
): Promise<void> {
  const computes = drafts.some(
    (draft) => draft.kind === "TrainingJob" || (draft.kind === "MoEService" && draft.spec.engine === "builtin"),
  );
  const warning = computes && kernelWarning();
  if (warning) console.error(`warning: ${warning}`);
  const cluster = new MemoryCluster(systemClock);
  const screen = new Screen(process.stdout);
  const narrator = new Narrator(cluster, screen, !unreachable);
  const { done, failed } = watchOutcome(cluster, drafts);
  const interrupted = once(shutdownSignal(), "abort");
  const concluded = done.then(() => {
    for (const line of conclusion?.() ?? []) screen.say(line);
    if (!exitWhenDone) screen.say("Serving until Ctrl-C");
  });
  const ended = Promise.race([failed, interrupted, exitWhenDone ? concluded : concluded.then(() => interrupted)]);
  // It is awaited only once everything has started.
  ended.catch(() => undefined);

  const stop = await startLocalMode(cluster, drafts, {
    ...options,
    log: verbose ? createLogger("up") : silentLogger,
    onLine: ({ metadata }, line) => verbose && process.stderr.write(`[${metadata.name}] ${line}\n`),
  });
  try {
    await ended;
  } finally {
    screen.close();
    await stop();
  }
  screen.say(narrator.summary());
  const unfinished = [...cluster.list("RolloutJob"), ...cluster.list("TrainingJob")].filter((job) => !isFinished(job));
  for (const { metadata } of unfinished) screen.say(`${metadata.name} is unfinished; the same command finishes it`);
  if (unfinished.length > 0) process.exitCode = interruptedCode;
}
