import type { LayoutSwitch } from "../../src/api/layout-switch.js";
import { conditionOf, type ObjectMeta } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import type { KubeClient } from "../../src/kube/client.js";
import type { Bus } from "../../src/protocol/bus.js";
import { type ServiceRef, Subjects } from "../../src/protocol/subjects.js";
import type { ServiceSummary, SwitchSummary } from "../../src/protocol/summary.js";
import type { Clock } from "../../src/support/clock.js";

const kept = { switches: 50, rollouts: 8, trainings: 4 };
/** A service is summarised at most this often, however many gateways ask. */
const minIntervalMs = 200;

/**
 * Answers the gateways of a service whose live view is open, so a service that nobody watches costs nothing. Returns a
 * function that stops answering.
 */
export function serveSummaries(client: KubeClient, bus: Bus, clock: Clock, key: ServiceRef): () => void {
  const subjects = new Subjects(key);
  let answeredMs = Number.NEGATIVE_INFINITY;
  return bus.subscribe(subjects.summaryRequests, () => {
    const service = client.get("MoEService", key);
    if (!service || clock.now() - answeredMs < minIntervalMs) return;
    answeredMs = clock.now();
    bus.publish(subjects.summaries, summaryOf(client, service));
  });
}

function summaryOf(client: KubeClient, service: MoEService): ServiceSummary {
  const { metadata, spec, status } = service;
  const latest = <Item extends { metadata: ObjectMeta; spec: { service: string } }>(
    all: Item[],
    most: number,
  ): Item[] =>
    all
      .filter((item) => item.metadata.namespace === metadata.namespace && item.spec.service === metadata.name)
      .sort((a, b) => createdMs(b) - createdMs(a))
      .slice(0, most);
  const pool = client.get("GPUPool", { name: spec.pool })?.spec;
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
    switches: latest(client.list("LayoutSwitch"), kept.switches)
      .map(switchSummary)
      .sort((a, b) => b.atMs - a.atMs),
    rollouts: latest(client.list("RolloutJob"), kept.rollouts).map(({ metadata: { name }, status }) => {
      const { phase = "Pending", samplesDone, samplesTotal, tokens, seconds, secondsLeft } = status ?? {};
      return { name, phase, samplesDone, samplesTotal, tokens, seconds, secondsLeft };
    }),
    trainings: latest(client.list("TrainingJob"), kept.trainings).map(({ metadata: { name }, spec, status }) => {
      const { phase = "Pending", activity, step = 0, history = [] } = status ?? {};
      const rewards = history.map((record): [number, number] => [record.step, record.reward]);
      return { name, phase, activity, step, steps: spec.steps, rewards };
    }),
  };
}

function switchSummary(layoutSwitch: LayoutSwitch): SwitchSummary {
  const { metadata, spec, status } = layoutSwitch;
  const { phase = "Pending", from, plan, finishedAt, seconds, pauseMs, bytesMoved, requestsMoved } = status ?? {};
  const [before = 0, after = 0] = [plan?.from.members.length, plan?.to.members.length];
  return {
    ...{ name: metadata.name, unit: spec.unit, phase, from, to: spec.to },
    nodes: before === after ? undefined : [before, after],
    strategy: plan?.strategy,
    reason: status?.reason ?? spec.reason,
    atMs: finishedAt ? Date.parse(finishedAt) : createdMs(layoutSwitch),
    ...{ seconds, pauseMs, bytesMoved, requestsMoved },
    tokensRecomputed: status?.tokensRecomputed,
  };
}

function createdMs({ metadata }: { metadata: ObjectMeta }): number {
  return Date.parse(metadata.creationTimestamp);
}
