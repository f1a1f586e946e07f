import { z } from "zod";
import type { FailureReport } from "./controls.js";
import { type ServiceRef, type Subject, servicePrefix, subjectToken } from "./subjects.js";

export const stepRecordSchema = z.object({
  step: z.int().min(0).describe("The step's number, counted from 1."),
  reward: z.number().describe("The mean reward of the step's samples, which were drawn before its update."),
  meanTokens: z.number().describe("The mean length of a sample, in tokens."),
  logprobGap: z.number().optional().describe("The largest gap between the sampler's and the trainer's logprobs."),
  rolloutSeconds: z.number().describe("The time spent on sampling and scoring."),
  updateSeconds: z.number().describe("The time spent on the forward and backward passes and the optimizer."),
});

export type StepRecord = z.output<typeof stepRecordSchema>;

export interface TrainingProgress {
  attempt: number;
  activity?: "rollout" | "update" | "checkpoint" | "sync";
  step: number;
  /** The latest steps, up to `step`. */
  history: StepRecord[];
  checkpoint?: string;
  plan?: string;
}

/** A trainer pod's termination message. */
export interface TrainerExit {
  /** `paused` answers a request to pause. */
  outcome: "succeeded" | "paused" | "failed";
  /** Only from the first pod. */
  progress?: TrainingProgress;
  failure?: FailureReport;
}

interface TrainingSubjects {
  progress: Subject<TrainingProgress>;
  /** Asks that attempt to end after its present step, with a checkpoint. */
  pause: Subject<{ attempt: number }>;
  ranks: string;
}

export function trainingSubjects(service: ServiceRef, jobUid: string): TrainingSubjects {
  const prefix = `${servicePrefix(service)}.training.${subjectToken(jobUid)}`;
  return { progress: `${prefix}.progress`, pause: `${prefix}.pause`, ranks: `${prefix}.ranks` };
}
