import type { LayoutSwitch } from "../src/api/layout-switch.js";
import { conditionOf, type ObjectMeta } from "../src/api/meta.js";
import type { MoEService } from "../src/api/moe-service.js";
import type { KubeClient } from "../src/kube/client.js";
import { keyString, type ObjectKey } from "../src/kube/objects.js";
import { Subjects } from "../src/protocol/subjects.js";
import type { ServiceSummary, SwitchSummary } from "../src/protocol/summary.js";
import type { ControllerContext } from "./shared/context.js";
import { refOf } from "./shared/names.js";

const kept = { switches: 50, rollouts: 8, trainings: 4 };
/** However many gateways ask, a service costs no more than one digest this often. */
const minIntervalMs = 200;

/** Answers gateways whose live view is open, so an unwatched service costs nothing. Returns a function that stops it. */
export function serveSummaries({
  cluster,
  bus,
  clock,
}: Pick<ControllerContext, "cluster" | "bus" | "clock">): () => void {
  const subscriptions = new Map<string, () => void>();
  const open = (key: ObjectKey): void => {
    const subjects = new Subjects(refOf(key));
    let answeredMs = Number.NEGATIVE_INFINITY;
    const answer = (): void => {
      const service = cluster.get("MoEService", key);
      if (!service || clock.now() - answeredMs < minIntervalMs) return;
      answeredMs = clock.now();
      bus.publish(subjects.summaries, digestOf(cluster, service));
    };
    subscriptions.set(keyString(key), bus.subscribe(subjects.summaryRequests, answer));
  };
  for (const { metadata } of cluster.list("MoEService")) open(metadata);
  const unwatch = cluster.watch("MoEService", (current, previous) => {
    if (current && !previous) open(current.metadata);
    if (!previous || current) return;
    subscriptions.get(keyString(previous.metadata))?.();
    subscriptions.delete(keyString(previous.metadata));
  });
  return () => {
    for (const stop of [unwatch, ...subscriptions.values()]) stop();
  };
}

function digestOf(cluster: KubeClient, service: MoEService): ServiceSummary {
  const { metadata, spec, status } = service;
  const latest = <Item extends { metadata: ObjectMeta; spec: { service: string } }>(
    all: Item[],
    most: number,
  ): Item[] =>
    all
      .filter((item) => item.metadata.namespace === metadata.namespace && item.spec.service === metadata.name)
      .sort((a, b) => createdMs(b) - createdMs(a))
      .slice(0, most);
  const pool = cluster.get("GPUPool", { name: spec.pool })?.spec;
  const ready = conditionOf(service, "Ready");
  return {
    engine: spec.engine,
    layout: spec.layout,
    accelerator: pool?.accelerator,
    devicesPerNode: pool?.devicesPerNode,
    state: ready?.reason ?? "New",
    ready: ready?.status === "True",
    units: (status?.units ?? []).map(({ index, phase }) => ({ index, phase })),
    // Kubernetes keeps creation times to the second, which is too coarse to order switches by.
    switches: latest(cluster.list("LayoutSwitch"), kept.switches)
      .map(switchDigest)
      .sort((a, b) => b.atMs - a.atMs),
    rollouts: latest(cluster.list("RolloutJob"), kept.rollouts).map(({ metadata: { name }, status }) => {
      const { phase = "Pending", samplesDone, samplesTotal, tokens, seconds, secondsLeft } = status ?? {};
      return { name, phase, samplesDone, samplesTotal, tokens, seconds, secondsLeft };
    }),
    trainings: latest(cluster.list("TrainingJob"), kept.trainings).map(({ metadata: { name }, spec, status }) => {
      const { phase = "Pending", activity, step = 0, history = [] } = status ?? {};
      const rewards = history.map((record): [number, number] => [record.step, record.reward]);
      return { name, phase, activity, step, steps: spec.steps, rewards };
    }),
  };
}

function switchDigest(request: LayoutSwitch): SwitchSummary {
  const { metadata, spec, status } = request;
  const { phase = "Pending", from, plan, finishedAt, seconds, pauseMs, bytesMoved, requestsMoved } = status ?? {};
  const [before = 0, after = 0] = [plan?.from.members.length, plan?.to.members.length];
  return {
    ...{ name: metadata.name, unit: spec.unit, phase, from, to: spec.to },
    nodes: before === after ? undefined : [before, after],
    strategy: plan?.strategy,
    reason: status?.reason ?? spec.reason,
    atMs: finishedAt ? Date.parse(finishedAt) : createdMs(request),
    ...{ seconds, pauseMs, bytesMoved, requestsMoved },
    tokensRecomputed: status?.tokensRecomputed,
  };
}

function createdMs({ metadata }: { metadata: ObjectMeta }): number {
  return Date.parse(metadata.creationTimestamp);
}
