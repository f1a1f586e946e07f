// Rank 1 of a pair, in a thread or process of its own. It does what rank 0 tells it.
import { createHash } from "node:crypto";
import { workerData } from "node:worker_threads";
import { openCommunicator } from "#dist/src/distributed/collective/communicator.js";

const { options, ranks, epoch } = workerData ?? JSON.parse(process.argv[2]);
const group = (await openCommunicator(options)).newGroup({ epoch, name: "test", ranks });
await group.sendJson(0, "ready");
for (;;) {
  const { blockMs } = await group.receiveJson(0);
  const target = new Uint8Array(32 * 2 ** 20);
  const receiving = group.receive(0, target);
  while (target[0] === 0) await new Promise(setImmediate);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, blockMs);
  const hash = createHash("sha256").update(await receiving);
  await group.sendJson(0, hash.digest("hex"));
}
