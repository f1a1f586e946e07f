import { isFinished } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import type { RolloutJob } from "../../src/api/rollout-job.js";
import type { TrainingJob } from "../../src/api/training-job.js";
import { type KubeClient, RejectedError } from "../../src/kube/client.js";
import type { Desired, Pod } from "../../src/kube/objects.js";
import { hasEnded, mainContainerStatus } from "../../src/kube/pod-status.js";
import type { ServiceRef, Subject } from "../../src/protocol/subjects.js";
import { isRecord } from "../../src/support/collections.js";
import type { ControllerContext } from "./context.js";
import { serviceOf } from "./names.js";
import { timestamp } from "./status.js";

/** Progress goes into the status, and so into etcd, no more often than this. */
export const progressIntervalMs = 1000;
/** How long a job waits before it tries again to create a pod that the API server rejected. */
export const rejectedRetryMs = 15_000;

export type Job = RolloutJob | TrainingJob;

interface Feed<Progress> {
  latest?: Progress;
  takenAtMs: number;
  close(): void;
}

/** Subscribes to the progress reports of unfinished jobs. */
export class ProgressFeeds<Progress> {
  private readonly feeds = new Map<string, Feed<Progress>>();
  private readonly unwatch: () => void;

  constructor(
    private readonly context: ControllerContext,
    kind: Job["kind"],
    private readonly subjectOf: (service: ServiceRef, jobUid: string) => Subject<Progress>,
  ) {
    this.unwatch = context.client.watch(kind, (current, previous) => {
      if (previous && (!current || isFinished(current))) this.drop(previous.metadata.uid);
    });
  }

  /** The job's newest progress, at most once per `progressIntervalMs`. */
  take(job: Job): Progress | undefined {
    const feed = this.feeds.get(job.metadata.uid) ?? this.open(job);
    if (!feed.latest || this.context.clock.now() - feed.takenAtMs < progressIntervalMs * 0.9) return undefined;
    feed.takenAtMs = this.context.clock.now();
    return feed.latest;
  }

  close(): void {
    this.unwatch();
    for (const uid of this.feeds.keys()) this.drop(uid);
  }

  private drop(uid: string): void {
    this.feeds.get(uid)?.close();
    this.feeds.delete(uid);
  }

  private open(job: Job): Feed<Progress> {
    const feed: Feed<Progress> = {
      takenAtMs: 0,
      close: this.context.bus.subscribe(this.subjectOf(serviceOf(job), job.metadata.uid), (progress) => {
        feed.latest = progress;
      }),
    };
    this.feeds.set(job.metadata.uid, feed);
    return feed;
  }
}

/** Creates the pods in order. Returns the API server's message if it rejects one. */
export async function createPods(client: KubeClient, pods: Desired<"Pod">[]): Promise<string | undefined> {
  try {
    for (const pod of pods) await client.create(pod);
    return undefined;
  } catch (error) {
    if (error instanceof RejectedError) return error.message;
    throw error;
  }
}

/** An ended pod's termination message, if it is JSON with `field`. A pod that crashed leaves its log there instead. */
export function terminationMessage<Message>(pod: Pod | undefined, field: keyof Message): Message | undefined {
  if (!pod || !hasEnded(pod)) return undefined;
  try {
    const message: unknown = JSON.parse(mainContainerStatus(pod)?.state?.terminated?.message ?? "");
    return isRecord(message) && field in message ? (message as Message) : undefined;
  } catch {
    return undefined;
  }
}

/** When a job may start again. The wait doubles with each failure, from 1 s up to 5 minutes. */
export function retryTime(failures: number, nowMs: number): string {
  return timestamp(nowMs + Math.min(1000 * 2 ** failures, 300_000));
}

export function unknownTierMessage({ spec }: Job, service: MoEService): string | undefined {
  const tiers = service.spec.tiers?.map(({ name }) => name) ?? ["default"];
  if (!spec.tier || tiers.includes(spec.tier)) return undefined;
  return `service ${spec.service} has no tier ${spec.tier}, only ${tiers.join(", ")}`;
}
