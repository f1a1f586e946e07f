import { createRequire } from "node:module";
import { Worker as Thread } from "node:worker_threads";
import type { CommunicatorOptions } from "../../distributed/collective/communicator.js";
import { createPodMemory, reportExit } from "../../distributed/transport/pod-memory.js";
import { withDeadline } from "../../support/async.js";
import { range } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import type { WorkerCall, WorkerMethod, WorkerReply, WorkerThreadData } from "../worker/main.js";
import type { Worker, WorkerSettings } from "../worker/worker.js";

interface WorkerPoolOptions {
  instance: string;
  devices: number;
  worker: WorkerSettings;
  network: CommunicatorOptions["network"];
  log: Logger;
  /** Called when a thread ends without having been told to. */
  lost(error: Error): void;
}

interface Pending {
  resolve(result: unknown): void;
  reject(error: Error): void;
}

const closeTimeoutMs = 2000;
const terminateTimeoutMs = 10_000;

/** Runs a `Worker` for each of the node's devices, each in a thread of its own, and calls their methods. */
export class WorkerPool {
  private readonly threads: Thread[];
  private readonly pending = new Map<number, Pending>();
  private readonly log: Logger;
  private calls = 0;
  private ended: Error | undefined;

  constructor({ instance, devices, worker, network, log, lost }: WorkerPoolOptions) {
    this.log = log;
    const script = createRequire(import.meta.url).resolve("#dist/src/engine/worker/main.js");
    const pod = createPodMemory(devices);
    this.threads = range(devices).map((device) => {
      const workerData: WorkerThreadData = {
        worker,
        logLevel: log.level,
        communicator: { address: { instance, device }, pod, network },
      };
      let cause = "it exited";
      return new Thread(script, { workerData })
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

  /** Calls a method on every worker, like vLLM's `collective_rpc`. Rejects as soon as one of them does. */
  call<M extends WorkerMethod>(
    method: M,
    args: (device: number) => Parameters<Worker[M]>,
  ): Promise<Awaited<ReturnType<Worker[M]>>[]> {
    if (this.ended) return Promise.reject(this.ended);
    const replies = this.threads.map((thread, device) => this.post(thread, method, args(device)));
    return Promise.all(replies) as Promise<Awaited<ReturnType<Worker[M]>>[]>;
  }

  /** Fails every call under way. Workers that still answer first tell their peers that they are leaving. */
  async close(): Promise<void> {
    this.end(new Error("the ranks were stopped"));
    await Promise.all(
      this.threads.map(async (thread) => {
        const alive = thread.threadId >= 0;
        if (alive) await withDeadline(this.post(thread, "close", []), closeTimeoutMs, "a rank").catch(() => {});
        // A thread that never ends only leaks its memory, whereas waiting for it would block every later load.
        await withDeadline(thread.terminate(), terminateTimeoutMs, "the end of a rank's thread").catch(
          (error: unknown) => this.log.error(messageOf(error)),
        );
      }),
    );
  }

  private post(thread: Thread, method: WorkerMethod, args: unknown[]): Promise<unknown> {
    const call: WorkerCall = { id: this.calls++, method, args };
    return new Promise((resolve, reject) => {
      this.pending.set(call.id, { resolve, reject });
      thread.postMessage(call);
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
