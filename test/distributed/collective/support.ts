import { randomUUID } from "node:crypto";
import { expect, onTestFinished } from "vitest";
import {
  type Communicator,
  type CommunicatorOptions,
  openCommunicator,
} from "../../../src/distributed/collective/communicator.js";
import type { ProcessGroup, ProcessGroupOptions } from "../../../src/distributed/collective/process-group.js";
import { createPodMemory } from "../../../src/distributed/transport/pod-memory.js";
import type { NatsAccess } from "../../../src/protocol/bus.js";
import { range, sumOf } from "../../../src/support/collections.js";
import { eventually } from "../../support/eventually.js";

export const KiB = 1024;
export const MiB = 1024 * KiB;

export interface Shape {
  pods: number;
  devices: number;
  direct?: boolean;
}

export function unitOptions(nats: NatsAccess, { pods, devices, direct }: Shape): CommunicatorOptions[] {
  const network = {
    nats,
    subject: `test.${randomUUID()}`,
    direct: direct ? { host: "127.0.0.1", secret: "the unit's secret" } : undefined,
  };
  return range(pods).flatMap((node) => {
    const pod = createPodMemory(devices);
    return range(devices).map((device) => ({ address: { instance: `pod.${node}`, device }, pod, network }));
  });
}

export async function open(...args: Parameters<typeof openCommunicator>) {
  const communicator = await openCommunicator(...args);
  onTestFinished(() => communicator.close());
  return communicator;
}

export const openAll = (options: CommunicatorOptions[]) => Promise.all(options.map((each) => open(each)));

export function groupsOf(
  communicators: Pick<Communicator, "address" | "newGroup">[],
  options: Partial<ProcessGroupOptions> = {},
) {
  const ranks = communicators.map((communicator) => communicator.address);
  return communicators.map((communicator) => communicator.newGroup({ epoch: 1, name: "test", ranks, ...options }));
}

export const onAll = <T>(groups: ProcessGroup[], work: (group: ProcessGroup) => Promise<T>) =>
  Promise.all(groups.map(work));

export function bytesOver(group: ProcessGroup, transport: string) {
  return sumOf(group.traffic(), (traffic) => (traffic.transport === transport ? traffic.bytes : 0));
}

/** Exchanges messages until all of a round's go without NATS. */
export async function untilDirect(groups: ProcessGroup[]) {
  await eventually(async () => {
    const before = sumOf(groups, (group) => bytesOver(group, "nats"));
    await onAll(groups, (group) => group.allGatherJson("hello"));
    expect(sumOf(groups, (group) => bytesOver(group, "nats"))).toBe(before);
  });
}

/** Bytes that depend on both their place and the seed. */
export function pattern(length: number, seed = 0) {
  const words = new Uint32Array(Math.ceil(length / 4));
  for (let index = 0; index < words.length; index++) words[index] = Math.imul(index + 1, 0x9e3779b1 + 2 * seed);
  return new Uint8Array(words.buffer, 0, length);
}

/** Far quicker than `toEqual` on megabytes. */
export function expectBytes(actual: ArrayBufferView, expected: ArrayBufferView) {
  const [left, right] = [actual, expected].map((view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength));
  expect(left.length).toBe(right.length);
  expect(left.equals(right)).toBe(true);
}
