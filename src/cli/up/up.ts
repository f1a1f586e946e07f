import { once } from "node:events";
import { serviceOfChild } from "../../../controllers/shared/names.js";
import { conditionOf, isFinished } from "../../api/meta.js";
import type { MoEService } from "../../api/moe-service.js";
import type { KubeClient } from "../../kube/client.js";
import { MemoryCluster } from "../../kube/local/memory-cluster.js";
import { type Desired, keyString, type Pod } from "../../kube/objects.js";
import { mainContainerStatus } from "../../kube/pod-status.js";
import { systemClock } from "../../support/clock.js";
import { InputError } from "../../support/errors.js";
import { createLogger, silentLogger } from "../../support/log.js";
import { shutdownSignal } from "../../support/process.js";
import { kernelWarning } from "../kernels.js";
import { localize } from "../manifest/localize.js";
import { readManifests } from "../manifest/manifest.js";
import { interruptedCode } from "../options.js";
import { EventPrinter } from "./event-printer.js";
import { startLocalMode } from "./local-mode.js";
import { Terminal } from "./terminal.js";

/** A start may fail for a transient cause, so a service that has never served gets this many tries. */
const maxStartFailures = 3;
/** The kinds whose objects end, by succeeding or failing. */
const finishingKinds = ["RolloutJob", "TrainingJob", "LayoutSwitch"] as const;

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

/** Runs resources in local mode, and prints their progress, until they are done or the user interrupts. */
export async function runLocally(
  drafts: Desired[],
  { exitWhenDone, verbose, conclusion, unreachable, ...options }: RunOptions,
): Promise<void> {
  const computes = drafts.some(
    (draft) => draft.kind === "TrainingJob" || (draft.kind === "MoEService" && draft.spec.engine === "builtin"),
  );
  const warning = computes && kernelWarning();
  if (warning) console.error(`warning: ${warning}`);
  const cluster = new MemoryCluster(systemClock);
  const terminal = new Terminal(process.stdout);
  const printer = new EventPrinter(cluster, terminal, !unreachable);
  const { done, failed } = watchOutcome(cluster, drafts);
  const interrupted = once(shutdownSignal(), "abort");
  const concluded = done.then(() => {
    for (const line of conclusion?.() ?? []) terminal.print(line);
    if (!exitWhenDone) terminal.print("Serving until Ctrl-C");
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
    terminal.close();
    await stop();
  }
  terminal.print(printer.summary());
  const unfinished = [...cluster.list("RolloutJob"), ...cluster.list("TrainingJob")].filter((job) => !isFinished(job));
  for (const { metadata } of unfinished) terminal.print(`${metadata.name} is unfinished; the same command finishes it`);
  if (unfinished.length > 0) process.exitCode = interruptedCode;
}

/**
 * Resolves when the manifest's services are ready and its jobs and switches have succeeded. `failed` rejects at any
 * time, with a failure that no retry would fix. Once a service has served, its pods may crash and recover.
 */
function watchOutcome(cluster: KubeClient, drafts: Desired[]): { done: Promise<void>; failed: Promise<never> } {
  const served = new Set<string>();
  const failed = new Promise<never>((_, reject) => {
    const fail = (message: string | undefined): void => {
      if (message) reject(new InputError(message));
    };
    cluster.watch("MoEService", (service) => {
      if (service && conditionOf(service, "Ready")?.status === "True") served.add(keyString(service.metadata));
      if (service) fail(serviceFailure(service, served.has(keyString(service.metadata))));
    });
    cluster.watch("Pod", (pod) => {
      const service = pod && serviceOfChild(pod);
      if (pod && service && !served.has(keyString(service))) fail(crashOf(pod, service.name));
    });
    for (const kind of finishingKinds) {
      cluster.watch(kind, (object) => {
        if (object?.status?.phase !== "Failed") return;
        const asked = drafts.some(
          (draft) => draft.kind === kind && keyString(draft.metadata) === keyString(object.metadata),
        );
        if (asked) fail(`${object.metadata.name} failed: ${object.status.message}`);
      });
    }
  });
  const isDone = ({ kind, metadata }: Desired): boolean => {
    if (kind === "MoEService") return served.has(keyString(metadata));
    const finishing = finishingKinds.find((one) => one === kind);
    const object = finishing && cluster.get(finishing, metadata);
    return !object || object.status?.phase === "Succeeded";
  };
  const done = new Promise<void>((resolve) => {
    for (const kind of ["MoEService", ...finishingKinds] as const)
      cluster.watch(kind, () => drafts.every(isDone) && resolve());
  });
  return { done, failed };
}

function serviceFailure(service: MoEService, hasServed: boolean): string | undefined {
  const { name } = service.metadata;
  const units = service.status?.units ?? [];
  const failed = units.find(({ phase, failures = 0, message }) => {
    return phase === "Failed" || (!hasServed && failures >= maxStartFailures && message);
  });
  // Another unit may still serve, and the failed one is tried again later.
  if (failed && !(hasServed && service.status?.readyReplicas))
    return `${name} cannot load its model: ${failed.message}`;
  const ready = conditionOf(service, "Ready");
  const stuck = !hasServed && ["NotEnoughNodes", "DoesNotFit", "Refused"].includes(ready?.reason ?? "");
  return stuck ? `${name} cannot start: ${ready?.message}` : undefined;
}

/** An agent that was killed from outside is simply started again. */
function crashOf(pod: Pod, service: string): string | undefined {
  const status = mainContainerStatus(pod);
  const exit = status?.lastState?.terminated;
  if (!exit || (exit.exitCode !== 1 && status.restartCount < maxStartFailures)) return undefined;
  return `${service}'s ${status.name} cannot start: ${exit.message}`;
}
