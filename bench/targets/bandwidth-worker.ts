// Measures one thread's memory bandwidth while the other threads measure theirs.
import { parentPort, workerData } from "node:worker_threads";
import { measureMemoryBandwidth } from "../../src/kernels/index.js";

const unready = workerData as Int32Array;
const startTogether = (): void => {
  Atomics.sub(unready, 0, 1);
  Atomics.notify(unready, 0);
  for (let left = Atomics.load(unready, 0); left > 0; left = Atomics.load(unready, 0)) Atomics.wait(unready, 0, left);
};
parentPort?.postMessage(measureMemoryBandwidth(undefined, startTogether));
