// The other side of a measurement: a child process, or a worker thread for shared memory.
import { once } from "node:events";
import { isMainThread, workerData } from "node:worker_threads";
import type { Script } from "./measure.js";
import { barePipe, collectivePipe } from "./pipes.js";
import { play } from "./workloads.js";

const { workloads, rank }: Script = isMainThread ? (await once(process, "message"))[0] : workerData;
const pipe = rank
  ? await collectivePipe(rank.options, rank.ranks)
  : await barePipe(async (port) => {
      process.send?.(port);
      return (await once(process, "message"))[0];
    });
for (const workload of workloads) await play(pipe, workload, false);
await pipe.close();
