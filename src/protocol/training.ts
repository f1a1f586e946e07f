import { z } from "zod";
import { type StepRecord, trainingFields } from "../api/training-job.js";
import { claimPathsSchema, serviceRefSchema } from "./environment.js";
import { type ServiceRef, type Subject, servicePrefix, token } from "./subjects.js";

export const rewardTokenVariable = "MOESHIFT_REWARD_TOKEN";

/** The settings of `moeshift trainer`. */
export const trainerConfigSchema = z.object({
  service: serviceRefSchema,
  job: z.object({ name: z.string(), uid: z.string(), attempt: z.int().min(0) }),
  /** With paths as this pod sees them. */
  spec: trainingFields,
  /** This pod's place among the job's. The first also runs the steps. */
  node: z.int().min(0),
  nodes: z.int().min(1),
  devices: z.int().min(1),
  memoryBytesPerDevice: z.number().optional(),
  modelPath: z.string(),
  /** The model, and the folder of checkpoints if they can see it, as the service's agents do. */
  servedModelPath: z.string(),
  servedCheckpointsPath: z.string().optional(),
  claimPaths: claimPathsSchema,
  gatewayUrl: z.url(),
  terminationMessagePath: z.string().optional(),
});

export type TrainerConfig = z.output<typeof trainerConfigSchema>;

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
  /** `permanent` means that the same input would fail again. */
  failure?: { message: string; permanent: boolean };
}

interface TrainingSubjects {
  progress: Subject<TrainingProgress>;
  /** Asks that attempt to end after its present step, with a checkpoint. */
  pause: Subject<{ attempt: number }>;
  ranks: string;
}

export function trainingSubjects(service: ServiceRef, jobUid: string): TrainingSubjects {
  const prefix = `${servicePrefix(service)}.training.${token(jobUid)}`;
  return { progress: `${prefix}.progress`, pause: `${prefix}.pause`, ranks: `${prefix}.ranks` };
}
