import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { promptFormats } from "../protocol/rollout.js";
import {
  claimNameField,
  countSchema,
  durationSchema,
  fieldNameSchema,
  jobFields,
  jobStatusFields,
  nameSchema,
  pathSchema,
  podTemplateField,
  positiveSchema,
  staysInClaim,
  type TransitionRule,
  timeSchema,
  type ValidationRule,
  withRules,
} from "./fields.js";
import { ageColumn, commonStatusFields, type Resource, type ResourceDefinition, shortNameRule } from "./meta.js";

const samplingSchema = z.strictObject({
  maxTokens: jobFields.maxTokens,
  temperature: z.number().min(0).max(2).default(1).describe("The sampling temperature. 0 means greedy decoding."),
  topP: z.number().gt(0).max(1).optional().describe("The cumulative probability of the tokens to sample from."),
  topK: countSchema.optional().describe("Sampling keeps this many of the likeliest tokens. 0 keeps all."),
  minP: z.number().min(0).max(1).optional().describe("The least probability of a token, relative to the likeliest."),
  seed: z.int().default(0).describe("The random seed. Samples are the same in every layout, near-ties aside."),
  stop: jobFields.stop,
  ignoreEos: z.boolean().optional().describe("If true, generation continues past the end-of-sequence token."),
});

const filePath = pathSchema.describe("The path of the file. In local mode it is relative to the manifest.");
const fileSchema = withRules(z.strictObject({ path: filePath, claimName: claimNameField }), [staysInClaim]);

const promptsSchema = withRules(
  z.strictObject({
    path: filePath.optional(),
    claimName: claimNameField,
    configMap: z
      .strictObject({
        name: nameSchema.describe("The name of a ConfigMap in the same namespace."),
        key: z
          .string()
          .max(253)
          .regex(/^\.?[-\w][-.\w]*$/, "must be a ConfigMap's key, such as prompts.jsonl")
          .describe("The key in the ConfigMap, which counts as the file's name."),
      })
      .optional()
      .describe("A ConfigMap that holds the file, as an alternative to `path`."),
    format: z.enum(promptFormats).optional().describe("The format. By default .csv and .tsv files are `csv`."),
    field: fieldNameSchema.default("prompt").describe("The field or column that holds the prompt."),
    fieldIsJson: z.boolean().optional().describe("If true, the field holds messages or token ids as JSON text."),
    maxTokensField: fieldNameSchema.optional().describe("A field that gives a row its own `maxTokens`."),
  }),
  [
    {
      cel: "has(self.configMap) ? !has(self.path) && !has(self.claimName) : has(self.path)",
      holds: ({ configMap, path, claimName }) => (configMap ? !path && !claimName : path !== undefined),
      message: "give either path, with or without claimName, or configMap",
    },
    staysInClaim,
  ],
);

const fields = z.strictObject({
  service: nameSchema.describe("The MoEService that generates the samples. It must be in the same namespace."),
  prompts: promptsSchema.optional().describe("Where the prompts are."),
  carryOver: fileSchema
    .optional()
    .describe("The `.unfinished.jsonl` file of an earlier job. Its samples continue from where they stopped."),
  samplesPerPrompt: positiveSchema.max(1024).default(1).describe("How many samples are drawn for each prompt."),
  sampling: samplingSchema.prefault({}).describe("The sampling parameters."),
  output: fileSchema.describe("The file that gets one JSON line per sample. The job resumes it after a restart."),
  stopAfterFraction: z
    .number()
    .gt(0)
    .max(1)
    .optional()
    .describe("The job succeeds when this fraction of samples is done, and saves the rest as `.unfinished.jsonl`."),
  suspend: z.boolean().optional().describe("If true, the runner stops until this is unset. Finished samples are kept."),
  deadline: durationSchema.optional().describe("The job fails this long after its creation or its last resume."),
  tier: jobFields.tier,
  concurrency: positiveSchema.max(1_000_000).optional().describe("The most samples that are in flight at a time."),
  backoffLimit: countSchema.max(100).default(6).describe("How many times the runner restarts before the job fails."),
  podTemplate: podTemplateField("rollout"),
});

export type RolloutJobSpec = z.output<typeof fields>;
export type RolloutJobSpecInput = z.input<typeof fields>;

const fixed = [
  "service",
  "prompts",
  "carryOver",
  "samplesPerPrompt",
  "sampling",
  "stopAfterFraction",
  "output",
] as const;

const transitions = fixed.map(
  (field): TransitionRule<RolloutJobSpec> => ({
    cel: `has(self.${field}) == has(oldSelf.${field}) && (!has(self.${field}) || self.${field} == oldSelf.${field})`,
    holds: (self, oldSelf) => isDeepStrictEqual(self[field], oldSelf[field]),
    message: `${field} cannot be changed; create another RolloutJob`,
  }),
);

const hasWork: ValidationRule<RolloutJobSpec> = {
  cel: "has(self.prompts) || has(self.carryOver)",
  holds: ({ prompts, carryOver }) => prompts !== undefined || carryOver !== undefined,
  message: "give prompts, carryOver or both",
};

const statusSchema = z.object({
  ...commonStatusFields,
  phase: z.enum(["Pending", "Running", "Suspended", "Succeeded", "Failed"]).describe("The current phase."),
  ...jobStatusFields,
  prompts: countSchema.optional().describe("How many prompts the input has."),
  samplesTotal: countSchema.optional().describe("How many samples the job has to generate."),
  samplesDone: countSchema.optional().describe("How many samples are in the output file."),
  tokens: countSchema.optional().describe("How many output tokens have been generated so far."),
  seconds: z.number().optional().describe("How long the runner has been generating."),
  secondsLeft: countSchema.optional().describe("The time left, estimated from the recent token rate."),
  resumedAt: timeSchema.optional().describe("When the last suspension ended."),
  restarts: countSchema.optional().describe("How many runner pods were replaced."),
});

export type RolloutJobStatus = z.output<typeof statusSchema>;
export type RolloutJob = Resource<"RolloutJob", RolloutJobSpec, RolloutJobStatus>;

export const rolloutJobDefinition: ResourceDefinition<RolloutJobSpec> = {
  kind: "RolloutJob",
  plural: "rolloutjobs",
  shortNames: ["rj"],
  scope: "Namespaced",
  description: "A RolloutJob samples a file of prompts, and writes token ids and logprobs for a trainer.",
  spec: withRules(fields, [hasWork], transitions),
  status: statusSchema,
  rootRules: [shortNameRule],
  transitions,
  columns: [
    { name: "Service", type: "string", jsonPath: ".spec.service" },
    { name: "Phase", type: "string", jsonPath: ".status.phase" },
    { name: "Done", type: "integer", jsonPath: ".status.samplesDone" },
    { name: "Total", type: "integer", jsonPath: ".status.samplesTotal" },
    { name: "Seconds left", type: "integer", jsonPath: ".status.secondsLeft" },
    { name: "Tokens", type: "integer", jsonPath: ".status.tokens", priority: 1 },
    ageColumn,
  ],
};
