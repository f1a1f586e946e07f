import { fork } from "node:child_process";
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import type { CommunicatorOptions } from "../../src/distributed/collective/communicator.js";
import type { NetworkOptions } from "../../src/distributed/transport/network.js";
import { createPodMemory } from "../../src/distributed/transport/pod-memory.js";
import type { RankAddress } from "../../src/distributed/transport/transport.js";
import { at } from "../../src/support/collections.js";
import { barePipe, collectivePipe, type OpenPipe } from "./pipes.js";
import { play, type Workload } from "./workloads.js";

/** What the follower is to do. With no `rank`, it uses bare TCP. */
export interface Script {
  workloads: Workload[];
  rank?: { options: CommunicatorOptions; ranks: RankAddress[] };
}

const follower = new URL("./follower.js", import.meta.url);

/** Median seconds of each workload over bare TCP between two Node processes. */
export async function measureBareTcp(workloads: Workload[]): Promise<number[]> {
  const child = fork(follower);
  child.send({ workloads } satisfies Script);
  const pipe = await barePipe(async (port) => {
    const [theirs] = await once(child, "message");
    child.send(port);
    return theirs;
  });
  return lead(pipe, workloads, once(child, "exit"));
}

/** The same between two ranks: processes if there is a `network`, and threads of one pod otherwise. */
export async function measureRanks(workloads: Workload[], network?: NetworkOptions): Promise<number[]> {
  const ranks = [0, 1].map((rank) => ({ instance: network ? `pod${rank}` : "pod", device: network ? 0 : rank }));
  const shared = network ? { network } : { pod: createPodMemory(2) };
  const script: Script = { workloads, rank: { options: { ...shared, address: at(ranks, 1) }, ranks } };
  const pipe = await collectivePipe({ ...shared, address: at(ranks, 0) }, ranks);
  if (!network) return lead(pipe, workloads, once(new Worker(follower, { workerData: script }), "exit"));
  const child = fork(follower);
  child.send(script);
  return lead(pipe, workloads, once(child, "exit"));
}

async function lead(pipe: OpenPipe, workloads: Workload[], followerEnded: Promise<unknown>): Promise<number[]> {
  const seconds: number[] = [];
  for (const workload of workloads) seconds.push(await play(pipe, workload, true));
  await Promise.all([pipe.close(), followerEnded]);
  return seconds;
}
