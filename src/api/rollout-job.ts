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
  podTemplateSchema,
  staysInClaim,
  type TransitionRule,
  timeSchema,
  type ValidationRule,
  withRules,
} from "./fields.js";
import { ageColumn, commonStatusFields, type Resource, type ResourceDefinition, shortNameRule } from "./meta.js";

const samplingSchema = z.strictObject({
  maxTokens: jobFields.maxTokens,
  temperature: z.number().min(0).max(2).default(1).describe("0 is greedy."),
  topP: z.number().gt(0).max(1).optional().describe("Keep the likeliest tokens that add up to this probability."),
  topK: countSchema.optional().describe("Keep this many of the likeliest tokens. 0 keeps all."),
  minP: z.number().min(0).max(1).optional().describe("Drop tokens less likely than this fraction of the likeliest."),
  seed: z.int().default(0).describe("Fixes the samples in any layout, near-ties aside."),
  stop: jobFields.stop,
  ignoreEos: z.boolean().optional().describe("Go on past the end-of-sequence token."),
});

const filePath = pathSchema.describe("The file. In local mode, relative to the manifest.");
const fileSchema = withRules(z.strictObject({ path: filePath, claimName: claimNameField }), [staysInClaim]);

const promptsSchema = withRules(
  z.strictObject({
    path: filePath.optional(),
    claimName: claimNameField,
    configMap: z
      .strictObject({
        name: nameSchema.describe("A ConfigMap in the same namespace."),
        key: z
          .string()
          .max(253)
          .regex(/^\.?[-\w][-.\w]*$/, "must be a ConfigMap's key, such as prompts.jsonl")
          .describe("The key within it, which counts as the file's name."),
      })
      .optional()
      .describe("Holds the file, in place of `path`."),
    format: z.enum(promptFormats).optional().describe("The default is `csv` for a .csv or .tsv file, else `jsonl`."),
    field: fieldNameSchema.default("prompt").describe("The field or column that holds the prompt."),
    fieldIsJson: z.boolean().optional().describe("The prompt is JSON within a string: messages or token ids in CSV."),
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
  service: nameSchema.describe("The MoEService that generates, in the same namespace."),
  prompts: promptsSchema.optional().describe("Where the prompts are."),
  carryOver: fileSchema
    .optional()
    .describe("The `.unfinished.jsonl` file of an earlier job. Its samples go on from where they stopped."),
  samplesPerPrompt: z.int().min(1).max(1024).default(1).describe("Samples to draw for each prompt."),
  sampling: samplingSchema.prefault({}).describe("How tokens are drawn."),
  output: fileSchema.describe("Gets one JSON line for each sample. A file that this job left unfinished is finished."),
  stopAfterFraction: z
    .number()
    .gt(0)
    .max(1)
    .optional()
    .describe("Succeed once this share of the samples is done, and keep the rest in a `.unfinished.jsonl` file."),
  suspend: z
    .boolean()
    .optional()
    .describe("Stops the runner. Finished samples stay, and it goes on when this is unset."),
  deadline: durationSchema.optional().describe("Fail after this long, counted from creation or from the last resume."),
  tier: jobFields.tier,
  concurrency: z.int().min(1).max(1_000_000).optional().describe("Samples in flight at a time."),
  backoffLimit: countSchema.max(100).default(6).describe("Restarts of the runner before the job fails."),
  podTemplate: podTemplateSchema.optional().describe("Merged into the runner's pod. Its container is `rollout`."),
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
  phase: z.enum(["Pending", "Running", "Suspended", "Succeeded", "Failed"]).describe("How far it has come."),
  ...jobStatusFields,
  prompts: countSchema.optional().describe("Prompts in the input."),
  samplesTotal: countSchema.optional().describe("Samples to make."),
  samplesDone: countSchema.optional().describe("Samples in the output file."),
  tokens: countSchema.optional().describe("Output tokens so far."),
  seconds: z.number().optional().describe("How long the runner has generated."),
  secondsLeft: countSchema.optional().describe("An estimate, from the recent rate of tokens."),
  resumedAt: timeSchema.optional().describe("When the last suspension ended."),
  restarts: countSchema.optional().describe("Runner pods that were replaced."),
});

export type RolloutJobStatus = z.output<typeof statusSchema>;
export type RolloutJob = Resource<"RolloutJob", RolloutJobSpec, RolloutJobStatus>;

export const rolloutJobDefinition: ResourceDefinition<RolloutJobSpec> = {
  kind: "RolloutJob",
  plural: "rolloutjobs",
  shortNames: ["rj"],
  scope: "Namespaced",
  description: "Samples a file of prompts from a service, and writes token ids and logprobs for a trainer.",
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
