import { z } from "zod";
import type { FailureReport } from "./controls.js";
import { claimPathsSchema, serviceRefSchema } from "./environment.js";
import { type ServiceRef, type Subject, servicePrefix, subjectToken } from "./subjects.js";

export const promptFormats = ["jsonl", "csv"] as const;

const rolloutPromptsSchema = z.object({
  path: z.string().min(1),
  /** Without it, `csv` for a name that ends in .csv or .tsv. */
  format: z.enum(promptFormats).optional(),
  /** The field of a row that holds its prompt: text, chat messages or token ids. */
  field: z.string().min(1).default("prompt"),
  /** The field is JSON within a string, as in a CSV cell. */
  fieldIsJson: z.boolean().optional(),
  /** A field that may give a row its own `maxTokens`. */
  maxTokensField: z.string().min(1).optional(),
});

/** What is left out takes the model's own default, from generation_config.json. */
const rolloutSamplingSchema = z.object({
  maxTokens: z.int().positive().default(1024),
  temperature: z.number().min(0).optional(),
  topP: z.number().gt(0).max(1).optional(),
  topK: z.int().min(0).optional(),
  minP: z.number().min(0).max(1).optional(),
  seed: z.int().default(0),
  stop: z.array(z.string().min(1)).optional(),
  ignoreEos: z.boolean().default(false),
});

/** The settings of `moeshift rollout`. Its API key is the first in `gatewayEnvVars.apiKeys`. */
export const rolloutConfigSchema = z.object({
  service: serviceRefSchema,
  /** Names the subject that progress is published on. */
  jobUid: z.string().min(1),
  /** Such as http://demo.default.svc:8000, with no /v1. */
  gatewayUrl: z.url(),
  prompts: rolloutPromptsSchema.optional(),
  /** The unfinished samples of an earlier job. */
  carryOver: z.object({ path: z.string().min(1) }).optional(),
  stopAfterFraction: z.number().gt(0).max(1).optional(),
  samplesPerPrompt: z.int().positive().default(1),
  sampling: rolloutSamplingSchema.prefault({}),
  output: z.object({ path: z.string().min(1) }),
  claimPaths: claimPathsSchema,
  /** Without it, the service's last tier. */
  tier: z.string().optional(),
  /** Samples in flight at a time. */
  concurrency: z.int().positive().default(8192),
  /** How long the runner keeps retrying while the gateway returns nothing. */
  patienceMs: z.int().positive().default(900_000),
  /** Where the last progress is written, as JSON. Kubernetes reads /dev/termination-log. */
  terminationMessagePath: z.string().optional(),
});

/** Where a job that stops after a fraction keeps the rest. */
export function unfinishedPathOf(outputPath: string): string {
  return `${outputPath.replace(/\.jsonl$/, "")}.unfinished.jsonl`;
}

export type PromptSource = z.output<typeof rolloutPromptsSchema>;
export type RolloutConfig = z.output<typeof rolloutConfigSchema>;
export type RolloutConfigInput = z.input<typeof rolloutConfigSchema>;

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
  failure?: FailureReport;
}

export function rolloutProgressSubject(service: ServiceRef, jobUid: string): Subject<RolloutProgress> {
  return `${servicePrefix(service)}.rollout.${subjectToken(jobUid)}.progress`;
}
