import { expect, it, onTestFinished } from "vitest";
import { ShmCommunicator } from "../../../src/distributed/collective/shm-communicator.js";
import { createPodMemory, reportExit, shmBufferBytes } from "../../../src/distributed/transport/pod-memory.js";
import { range } from "../../../src/support/collections.js";

function podOf(devices: number) {
  const pod = createPodMemory(devices);
  // A wait on shared memory does not keep the event loop alive.
  const timer = setInterval(() => {}, 1000);
  onTestFinished(() => clearInterval(timer));
  return { pod, ranks: range(devices).map((device) => new ShmCommunicator(pod, { instance: "a", device })) };
}

it("shows every rank what the others wrote for that barrier, however unevenly they run", async () => {
  const sums = await Promise.all(
    podOf(3).ranks.map(async (shm, device) => {
      const seen: number[] = [];
      for (const round of range(50)) {
        const buffers = shm.nextBuffers(1) as Float32Array[];
        buffers[device][0] = round * 10 ** device;
        await shm.barrier(60_000);
        for (const _ of range((round + device) % 4)) await new Promise(setImmediate);
        seen.push(buffers[0][0] + buffers[1][0] + buffers[2][0]);
      }
      return seen;
    }),
  );
  expect(sums).toEqual(range(3).map(() => range(50).map((round) => 111 * round)));
});

it("names a rank that does not come, or whose thread has ended", async () => {
  await expect(podOf(2).ranks[0].barrier(100)).rejects.toThrow(
    "device 1 of agent a is missing from a step: nothing came for 0.1 s",
  );
  const { pod, ranks } = podOf(2);
  const waiting = ranks[1].barrier(60_000);
  reportExit(pod, 0);
  await expect(waiting).rejects.toThrow("device 0 of agent a is missing from a step: its thread has ended");
});

it("leaves to messages what does not fit, or would be read by too many", () => {
  expect(podOf(2).ranks[0].nextBuffers(shmBufferBytes / 4)).toHaveLength(2);
  expect(podOf(2).ranks[0].nextBuffers(shmBufferBytes / 4 + 1)).toBeUndefined();
  expect(podOf(8).ranks[0].nextBuffers(shmBufferBytes / 4)).toBeUndefined();
});
