import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import type { CommunicatorOptions } from "../../distributed/collective/communicator.js";
import { createPodMemory, reportExit } from "../../distributed/transport/pod-memory.js";
import { withDeadline } from "../../support/async.js";
import { range } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import type { WorkerCall, WorkerMethod, WorkerReply, WorkerThreadData } from "../worker/main.js";
import type { Rank, WorkerSettings } from "../worker/worker.js";

export interface WorkerPoolOptions {
  instance: string;
  devices: number;
  rank: WorkerSettings;
  network: CommunicatorOptions["network"];
  log: Logger;
  /** A thread ended by itself. */
  lost(error: Error): void;
}

interface Pending {
  resolve(result: unknown): void;
  reject(error: Error): void;
}

const farewellMs = 2000;
const terminationMs = 10_000;

/** The worker threads of one node. */
export class WorkerPool {
  private readonly workers: Worker[];
  private readonly pending = new Map<number, Pending>();
  private readonly log: Logger;
  private calls = 0;
  private ended: Error | undefined;

  constructor({ instance, devices, rank, network, log, lost }: WorkerPoolOptions) {
    this.log = log;
    const script = createRequire(import.meta.url).resolve("#dist/src/engine/worker/main.js");
    const pod = createPodMemory(devices);
    this.workers = range(devices).map((device) => {
      const workerData: WorkerThreadData = {
        rank,
        logLevel: log.level,
        endpoint: { address: { instance, device }, pod, network },
      };
      let cause = "it exited";
      return new Worker(script, { workerData })
        .on("message", (reply: WorkerReply) => this.settle(reply))
        .on("error", (error) => {
          cause = messageOf(error);
        })
        .on("exit", () => {
          reportExit(pod, device);
          if (this.ended) return;
          const error = new Error(`device ${device} of ${instance} stopped: ${cause}`);
          this.end(error);
          lost(error);
        });
    });
  }

  /** Calls a method on every rank, with the arguments for its device. Rejects as soon as one of them does. */
  call<M extends WorkerMethod>(
    method: M,
    args: (device: number) => Parameters<Rank[M]>,
  ): Promise<Awaited<ReturnType<Rank[M]>>[]> {
    if (this.ended) return Promise.reject(this.ended);
    const replies = this.workers.map((worker, device) => this.post(worker, method, args(device)));
    return Promise.all(replies) as Promise<Awaited<ReturnType<Rank[M]>>[]>;
  }

  /** Fails every call under way. Ranks that still answer first tell their peers that they go. */
  async close(): Promise<void> {
    this.end(new Error("the ranks were stopped"));
    await Promise.all(
      this.workers.map(async (worker) => {
        const alive = worker.threadId >= 0;
        if (alive) await withDeadline(this.post(worker, "close", []), farewellMs, "a rank").catch(() => {});
        // A thread that never ends costs its memory. Waiting for it would cost every later load.
        await withDeadline(worker.terminate(), terminationMs, "the end of a rank's thread").catch((error: unknown) =>
          this.log.error(messageOf(error)),
        );
      }),
    );
  }

  private post(worker: Worker, method: WorkerMethod, args: unknown[]): Promise<unknown> {
    const call: WorkerCall = { id: this.calls++, method, args };
    return new Promise((resolve, reject) => {
      this.pending.set(call.id, { resolve, reject });
      worker.postMessage(call);
    });
  }

  private settle(reply: WorkerReply): void {
    const pending = this.pending.get(reply.id);
    this.pending.delete(reply.id);
    if ("result" in reply) pending?.resolve(reply.result);
    else pending?.reject(reply.isInputError ? new InputError(reply.error) : new Error(reply.error));
  }

  private end(error: Error): void {
    this.ended ??= error;
    for (const { reject } of this.pending.values()) reject(this.ended);
    this.pending.clear();
  }
}
