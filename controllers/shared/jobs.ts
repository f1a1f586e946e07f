import type { RolloutJob } from "../../src/api/rollout-job.js";
import type { TrainingJob } from "../../src/api/training-job.js";
import type { Bus } from "../../src/protocol/bus.js";
import type { ServiceRef, Subject } from "../../src/protocol/subjects.js";
import type { Clock } from "../../src/support/clock.js";
import { refOf } from "./names.js";

/** Progress goes into the status, and so into etcd, no more often than this. */
export const progressIntervalMs = 1000;

type Job = RolloutJob | TrainingJob;

interface Feed<Progress> {
  latest?: Progress;
  takenAtMs: number;
  close(): void;
}

/** Listens to the runners of unfinished jobs. */
export class ProgressFeeds<Progress> {
  private readonly feeds = new Map<string, Feed<Progress>>();

  constructor(
    private readonly bus: Bus,
    private readonly clock: Clock,
    private readonly subjectOf: (service: ServiceRef, jobUid: string) => Subject<Progress>,
  ) {}

  /** The job's newest progress, unless some was handed out only just now. */
  take(job: Job): Progress | undefined {
    const feed = this.feeds.get(job.metadata.uid) ?? this.open(job);
    if (!feed.latest || this.clock.now() - feed.takenAtMs < progressIntervalMs * 0.9) return undefined;
    feed.takenAtMs = this.clock.now();
    return feed.latest;
  }

  drop(uid: string): void {
    this.feeds.get(uid)?.close();
    this.feeds.delete(uid);
  }

  close(): void {
    for (const uid of this.feeds.keys()) this.drop(uid);
  }

  private open({ metadata, spec }: Job): Feed<Progress> {
    const service = refOf({ namespace: metadata.namespace, name: spec.service });
    const feed: Feed<Progress> = {
      takenAtMs: 0,
      close: this.bus.subscribe(this.subjectOf(service, metadata.uid), (progress) => {
        feed.latest = progress;
      }),
    };
    this.feeds.set(metadata.uid, feed);
    return feed;
  }
}
