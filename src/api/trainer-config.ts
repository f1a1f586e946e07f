import { z } from "zod";
import { claimPathsSchema, serviceRefSchema } from "../protocol/environment.js";
import { trainingFields } from "./training-job.js";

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
