import { z } from "zod";
import { nameSchema, timeSchema } from "./values.js";

export const claimName = nameSchema.optional().describe("The PersistentVolumeClaim that `path` is within.");
export const fieldName = z.string().min(1).max(253);

/** What the specs of RolloutJob and TrainingJob have in common. */
export const jobFields = {
  maxTokens: z.int().min(1).default(1024).describe("The most tokens in a sample."),
  stop: z.array(z.string().min(1).max(256)).max(16).optional().describe("Texts that end a sample."),
  tier: z.string().min(1).max(63).optional().describe("The service's tier to run in. The default is its last."),
};

/** The fields that the status of every job has. */
export const jobStatusFields = {
  message: z.string().optional().describe("What it waits for, or why it failed."),
  retryAt: timeSchema.optional().describe("When it may start again after a failure."),
  startedAt: timeSchema.optional().describe("When its first pod was made."),
  finishedAt: timeSchema.optional().describe("When it succeeded or failed."),
};
