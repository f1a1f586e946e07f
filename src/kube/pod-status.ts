import type { ContainerStatus, CoreCondition, Pod } from "./objects.js";

export function hasEnded({ status }: Pod): boolean {
  return status?.phase === "Failed" || status?.phase === "Succeeded";
}

const overdueMs = 60_000;

/** Whether a deleted pod is long past its grace period. One on a dead node never goes, and must not block its job. */
export function isOverdue({ metadata: { deletionTimestamp } }: Pod, nowMs: number): boolean {
  return deletionTimestamp !== undefined && nowMs > Date.parse(deletionTimestamp) + overdueMs;
}

/** The status of the first container, which is ours; a pod template can only add others after it. */
export function mainContainerStatus({ spec, status }: Pod): ContainerStatus | undefined {
  return status?.containerStatuses?.find(({ name }) => name === spec.containers[0]?.name);
}

export function isRunning(pod: Pod): boolean {
  const state = mainContainerStatus(pod)?.state;
  return pod.status?.phase === "Running" && !pod.metadata.deletionTimestamp && !state?.waiting && !state?.terminated;
}

export function schedulingFailure({ status }: Pod): CoreCondition | undefined {
  return status?.conditions?.find(({ type, status }) => type === "PodScheduled" && status === "False");
}

const ordinaryWaits = ["ContainerCreating", "PodInitializing"];

/** What keeps a pod from running, if it is more than the usual start. */
export function podProblem(pod: Pod): string | undefined {
  const { metadata, status } = pod;
  const problem = (text: string): string => `pod ${metadata.name} ${text}`;
  const unscheduled = schedulingFailure(pod);
  if (unscheduled) return problem(`cannot be scheduled: ${unscheduled.message}`);
  for (const { state, lastState } of [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])]) {
    const exit = state?.terminated ?? (state?.waiting && lastState?.terminated);
    if (exit && exit.exitCode !== 0) {
      return problem(`exited with code ${exit.exitCode}: ${exit.message?.trim().slice(-500) || exit.reason}`);
    }
    const { reason, message } = state?.waiting ?? {};
    if (reason && !ordinaryWaits.includes(reason)) return problem(`cannot start: ${message ?? reason}`);
  }
  return status?.phase === "Failed" ? problem(`failed: ${status.message ?? "no reason given"}`) : undefined;
}
