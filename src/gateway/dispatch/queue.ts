import { at, range, sumOf } from "../../support/collections.js";
import type { Job } from "./job.js";

/** Jobs that no agent has, by priority. Within one, those that have been out before go ahead of new ones. */
export class JobQueue {
  private readonly levels: { returned: Set<Job>; fresh: Set<Job>; sequences: number }[];

  constructor(priorities: number) {
    this.levels = range(priorities).map(() => ({ returned: new Set(), fresh: new Set(), sequences: 0 }));
  }

  sequences(priority: number): number {
    return at(this.levels, priority).sequences;
  }

  /** Jobs that have been out before. */
  get returned(): number {
    return sumOf(this.levels, (level) => level.returned.size);
  }

  add(job: Job, lane: "returned" | "fresh"): void {
    const level = at(this.levels, job.priority);
    level[lane].add(job);
    level.sequences += job.sequences;
  }

  remove(job: Job): void {
    const level = at(this.levels, job.priority);
    if (level.returned.delete(job) || level.fresh.delete(job)) level.sequences -= job.sequences;
  }

  /** Offers each priority's jobs in turn, until `take` declines one. What it does not `remove` keeps its place. */
  offer(take: (job: Job) => boolean, freshToo: boolean): void {
    const takesAll = (lane: Set<Job>): boolean => {
      for (const job of lane) if (!take(job)) return false;
      return true;
    };
    for (const { returned, fresh } of this.levels) {
      if (takesAll(returned) && freshToo) takesAll(fresh);
    }
  }
}
