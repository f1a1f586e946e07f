import { expect, it, onTestFinished } from "vitest";
import { ShmCommunicator } from "../../../src/distributed/collective/shm-communicator.js";
import { createPodMemory, reportExit, shmBufferBytes } from "../../../src/distributed/transport/pod-memory.js";
import { range } from "../../../src/support/collections.js";

function boardsOf(devices: number) {
  const pod = createPodMemory(devices);
  // A wait on shared memory does not keep the event loop alive.
  const timer = setInterval(() => {}, 1000);
  onTestFinished(() => clearInterval(timer));
  return { pod, boards: range(devices).map((device) => new ShmCommunicator(pod, { instance: "a", device })) };
}

it("shows every rank what the others wrote for that meeting, however unevenly they run", async () => {
  const sums = await Promise.all(
    boardsOf(3).boards.map(async (board, device) => {
      const seen: number[] = [];
      for (const meeting of range(50)) {
        const places = board.nextBuffers(1) as Float32Array[];
        places[device][0] = meeting * 10 ** device;
        await board.barrier(60_000);
        for (const _ of range((meeting + device) % 4)) await new Promise(setImmediate);
        seen.push(places[0][0] + places[1][0] + places[2][0]);
      }
      return seen;
    }),
  );
  expect(sums).toEqual(range(3).map(() => range(50).map((meeting) => 111 * meeting)));
});

it("names a rank that does not come, or whose thread has ended", async () => {
  await expect(boardsOf(2).boards[0].barrier(100)).rejects.toThrow(
    "device 1 of agent a is missing from a step: nothing came for 0.1 s",
  );
  const { pod, boards } = boardsOf(2);
  const meeting = boards[1].barrier(60_000);
  reportExit(pod, 0);
  await expect(meeting).rejects.toThrow("device 0 of agent a is missing from a step: its thread has ended");
});

it("leaves to messages what does not fit, or would be read by too many", () => {
  expect(boardsOf(2).boards[0].nextBuffers(shmBufferBytes / 4)).toHaveLength(2);
  expect(boardsOf(2).boards[0].nextBuffers(shmBufferBytes / 4 + 1)).toBeUndefined();
  expect(boardsOf(8).boards[0].nextBuffers(shmBufferBytes / 4)).toBeUndefined();
});
