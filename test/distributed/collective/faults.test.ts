import { fork } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { connect } from "node:net";
import { Worker } from "node:worker_threads";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import {
  type Communicator,
  type CommunicatorOptions,
  openCommunicator,
} from "../../../src/distributed/collective/communicator.js";
import type { ProcessGroup } from "../../../src/distributed/collective/process-group.js";
import { reportExit } from "../../../src/distributed/transport/pod-memory.js";
import { range, sumOf } from "../../../src/support/collections.js";
import { eventually } from "../../support/eventually.js";
import { startNats } from "../../support/servers.js";
import { tapStreams } from "./stream-proxy.js";
import {
  bytesOver,
  expectBytes,
  groupsOf,
  KiB,
  MiB,
  onAll,
  open,
  openAll,
  pattern,
  unitOptions,
  untilDirect,
} from "./support.js";

let nats: Awaited<ReturnType<typeof startNats>>;
beforeAll(async () => {
  nats = await startNats({ maxPayload: 256 * KiB, maxPending: MiB });
});
afterAll(() => nats.stop());

const peerScript = new URL("./peer.mjs", import.meta.url);
const forever = { timeoutMs: Number.POSITIVE_INFINITY };
const pair = (direct: boolean) => unitOptions(nats.access, { pods: 2, devices: 1, direct });
const resent = (group: ProcessGroup) => sumOf(group.traffic(), (traffic) => traffic.resentBytes);

/** Sends 24 MiB and a run of small messages, and has `disturb` strike when a third has arrived. */
async function transferDespite([sender, receiver]: ProcessGroup[], disturb: () => unknown) {
  const [data, target] = [pattern(24 * MiB), new Uint8Array(24 * MiB)];
  const transfer = Promise.all([sender.send(1, data), receiver.receive(0, target)]);
  while (target[8 * MiB] === 0) await new Promise(setImmediate);
  const disturbed = disturb();
  for (const index of range(20)) await sender.sendJson(1, index);
  await Promise.all([transfer, disturbed]);
  expectBytes(target, data);
  expect(await Promise.all(range(20).map(() => receiver.receiveJson(0)))).toEqual(range(20));
}

async function withThread(communicator: Communicator, options: CommunicatorOptions, epoch = 1) {
  const ranks = [communicator.address, options.address];
  const worker = new Worker(peerScript, { workerData: { options, ranks, epoch } });
  onTestFinished(async () => void (await worker.terminate()));
  const group = communicator.newGroup({ epoch, name: "test", ranks });
  expect(await group.receiveJson(1)).toBe("ready");
  return { worker, group };
}

async function expectDelivery(group: ProcessGroup, blockMs: number) {
  const data = pattern(32 * MiB);
  await group.sendJson(1, { blockMs });
  await group.send(1, data);
  expect(await group.receiveJson(1)).toBe(createHash("sha256").update(data).digest("hex"));
}

describe("over NATS", () => {
  it("paces 32 MiB to a receiver that blocks for 3 s, under a max_pending of 1 MiB", async () => {
    const [near, far] = pair(false);
    const { group } = await withThread(await open(near), far);
    await expectDelivery(group, 3000);
    expect(resent(group)).toBe(0);
  });

  it("loses nothing when the server restarts in the middle of a message", async () => {
    const groups = groupsOf(await openAll(pair(false)));
    // If the whole window had passed the server, only acknowledgements are lost, and nothing need be resent.
    await transferDespite(groups, () => nats.restart());
    expect(bytesOver(groups[0], "nats")).toBeGreaterThan(24 * MiB);
  });

  it("delivers what was sent before the peer had started", async () => {
    const [near, far] = pair(false);
    const options = { epoch: 1, name: "test", ranks: [near.address, far.address] };
    await (await open(near)).newGroup(options).sendJson(1, "early");
    expect(await (await open(far)).newGroup(options).receiveJson(0)).toBe("early");
  });
});

describe("a direct stream", () => {
  async function tapped(options = pair(true)) {
    const tap = await tapStreams();
    const groups = groupsOf(await openAll(options));
    return { tap, groups };
  }

  it("hands over to NATS when it is cut, and takes over again when it can", async () => {
    const { tap, groups } = await tapped();
    await untilDirect(groups);
    await transferDespite(groups, () => {
      tap.reachable = false;
      tap.cut();
    });
    expect(bytesOver(groups[0], "nats")).toBeGreaterThan(MiB);
    tap.reachable = true;
    await untilDirect(groups);
  });

  it("is given up when it falls silent", async () => {
    const { tap, groups } = await tapped();
    await untilDirect(groups);
    await transferDespite(groups, tap.silence);
    expect(resent(groups[0])).toBeGreaterThan(0);
  });

  it("carries on while NATS is down", async () => {
    const groups = groupsOf(await openAll(pair(true)));
    await untilDirect(groups);
    await nats.stop();
    onTestFinished(() => nats.restart());
    await transferDespite(groups, () => {});
  });

  it("is not made between ranks with different secrets", async () => {
    const [near, far] = pair(true);
    const stranger = { ...far, network: { ...far.network, direct: { host: "127.0.0.1", secret: "another" } } };
    const { tap, groups } = await tapped([near, stranger]);
    await eventually(() => expect(tap.ports().length).toBeGreaterThan(3));
    expect(await onAll(groups, (group) => group.allGatherJson(group.rank))).toEqual([range(2), range(2)]);
    expect(groups.map((group) => bytesOver(group, "direct"))).toEqual([0, 0]);
  });

  it("says nothing to a client that was not invited", async () => {
    const { tap, groups } = await tapped();
    await untilDirect(groups);
    const socket = connect(tap.ports()[0], "127.0.0.1");
    socket.resume().write(pattern(64));
    await once(socket, "close");
    expect(socket.bytesRead).toBe(0);
    await untilDirect(groups);
  });

  it("needs an IP address and a secret", async () => {
    const [{ address, network }] = pair(true);
    const opening = (host: string, secret: string) =>
      openCommunicator({ address, network: { ...network, direct: { host, secret } } });
    await expect(opening("pod-0", "secret")).rejects.toThrow("is not an IP address");
    await expect(opening("127.0.0.1", "")).rejects.toThrow("the unit's secret, which is empty");
  });
});

describe("a dead peer", () => {
  it("is noticed without a deadline when its process is killed", async () => {
    const [near, far] = pair(true);
    const ranks = [near.address, far.address];
    const group = (await open(near)).newGroup({ epoch: 1, name: "test", ranks });
    const child = fork(peerScript, [JSON.stringify({ options: { ...far, pod: undefined }, ranks, epoch: 1 })]);
    onTestFinished(() => void child.kill("SIGKILL"));
    await group.receiveJson(1);
    await expectDelivery(group, 0);
    child.kill("SIGKILL");
    await expect(group.receive(1, undefined, forever)).rejects.toThrow(/^rank 1 .* its port is closed/);
  });

  it("is noticed when its thread ends, and a new thread can take its address in the next epoch", async () => {
    const [near, far] = unitOptions(nats.access, { pods: 1, devices: 2 });
    const communicator = await open(near);
    const { worker, group } = await withThread(communicator, far);
    await worker.terminate();
    reportExit(far.pod, 1);
    await expect(group.receive(1, undefined, forever)).rejects.toThrow(/^rank 1 .* its thread has ended/);
    await expectDelivery((await withThread(communicator, far, 2)).group, 0);
  });
});
