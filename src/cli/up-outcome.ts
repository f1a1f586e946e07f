import { mainStatus } from "../../controllers/pods/health.js";
import { serviceOfChild } from "../../controllers/shared/names.js";
import { conditionOf } from "../api/meta.js";
import type { MoEService } from "../api/moe-service.js";
import { type Draft, keyText, type Pod } from "../kube/objects.js";
import type { Cluster } from "../kube/port.js";
import { InputError } from "../support/errors.js";

/** Loads that may fail for a passing cause before a service that never served is given up on. */
const patience = 3;

/**
 * Resolves when the manifest's services are ready and its jobs and switches have succeeded. `failed` rejects at any
 * time, with what no retry would mend. Once a service has served, its pods may crash and recover.
 */
export function watchOutcome(cluster: Cluster, drafts: Draft[]): { done: Promise<void>; failed: Promise<never> } {
  const served = new Set<string>();
  const kinds = ["MoEService", "RolloutJob", "TrainingJob", "LayoutSwitch"] as const;
  const failed = new Promise<never>((_, reject) => {
    const fail = (message: string | undefined): void => {
      if (message) reject(new InputError(message));
    };
    cluster.watch("MoEService", (service) => {
      if (service && conditionOf(service, "Ready")?.status === "True") served.add(keyText(service.metadata));
      if (service) fail(serviceFailure(service, served.has(keyText(service.metadata))));
    });
    cluster.watch("Pod", (pod) => {
      const service = pod && serviceOfChild(pod);
      if (pod && service && !served.has(keyText(service))) fail(crashOf(pod, service.name));
    });
    for (const kind of ["RolloutJob", "TrainingJob", "LayoutSwitch"] as const) {
      cluster.watch(kind, (object) => {
        if (object?.status?.phase !== "Failed") return;
        const asked = drafts.some(
          (draft) => draft.kind === kind && keyText(draft.metadata) === keyText(object.metadata),
        );
        if (asked) fail(`${object.metadata.name} failed: ${object.status.message}`);
      });
    }
  });
  const isDone = ({ kind, metadata }: Draft): boolean => {
    if (kind === "MoEService") return served.has(keyText(metadata));
    const object =
      kind === "RolloutJob" || kind === "TrainingJob" || kind === "LayoutSwitch"
        ? cluster.get(kind, metadata)
        : undefined;
    return !object || object.status?.phase === "Succeeded";
  };
  const done = new Promise<void>((resolve) => {
    for (const kind of kinds) cluster.watch(kind, () => drafts.every(isDone) && resolve());
  });
  return { done, failed };
}

function serviceFailure(service: MoEService, hasServed: boolean): string | undefined {
  const { name } = service.metadata;
  const units = service.status?.units ?? [];
  const failed = units.find(({ phase, failures = 0, message }) => {
    return phase === "Failed" || (!hasServed && failures >= patience && message);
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
  const status = mainStatus(pod);
  const exit = status?.lastState?.terminated;
  if (!exit || (exit.exitCode !== 1 && status.restartCount < patience)) return undefined;
  return `${service}'s ${status.name} cannot start: ${exit.message}`;
}
