/** A rollout runner publishes this as it goes, and leaves the last one as its termination message. */
export interface RolloutProgress {
  phase: "running" | "succeeded" | "failed";
  prompts: number;
  samplesTotal: number;
  /** Samples in the output file, those from before a restart included. */
  samplesDone: number;
  /** Output tokens of those samples, and of the ones in flight. */
  tokens: number;
  seconds: number;
  /** An estimate, absent while no tokens come. */
  secondsLeft?: number;
  /** Why it failed. `permanent` means that the same input would fail again. */
  failure?: { message: string; permanent: boolean };
}
