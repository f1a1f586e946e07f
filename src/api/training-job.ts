import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { claimPathsSchema, serviceRefSchema } from "../protocol/environment.js";
import { stepRecordSchema } from "../protocol/training.js";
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
  secretKeySchema,
  staysInClaim,
  type TransitionRule,
  withRules,
} from "./fields.js";
import { ageColumn, commonStatusFields, type Resource, type ResourceDefinition, shortNameRule } from "./meta.js";

/** How many steps the status keeps in its history. */
export const historyLength = 200;

const rewardSchema = withRules(
  z.strictObject({
    exactMatch: z
      .strictObject({ field: fieldNameSchema.default("answer").describe("The field that holds the answer.") })
      .optional()
      .describe("The reward is 1 if the sample equals the answer, ignoring white space around it, and 0 otherwise."),
    pattern: z
      .strictObject({
        regex: z.string().min(1).max(1024).describe("A JavaScript regular expression, without slashes."),
        field: fieldNameSchema.optional().describe("A field that the last match, or its first group, must equal."),
      })
      .optional()
      .describe("The reward is 1 if the sample matches a regular expression, and 0 otherwise."),
    http: z
      .strictObject({
        url: z
          .string()
          .max(2048)
          .regex(/^https?:\/\/[^\s/?#@]+([/?#]\S*)?$/, "must be an http or https URL with no password; use tokenSecret")
          .describe("The URL that the samples are posted to."),
        timeout: durationSchema.default("60s").describe("The timeout of one request."),
        tokenSecret: secretKeySchema.optional().describe("The Secret key that holds a bearer token for the endpoint."),
      })
      .optional()
      .describe("An endpoint that gets each prompt's samples, and answers with their rewards."),
  }),
  [
    {
      cel: "[has(self.exactMatch), has(self.pattern), has(self.http)].exists_one(given, given)",
      holds: ({ exactMatch, pattern, http }) => [exactMatch, pattern, http].filter(Boolean).length === 1,
      message: "give exactly one of exactMatch, pattern and http",
    },
  ],
);

const samplingSchema = z.strictObject({
  maxTokens: jobFields.maxTokens,
  temperature: z
    .number()
    .gt(0)
    .max(2)
    .default(1)
    .describe("The temperature. No token is cut, so updates are on-policy."),
  seed: z.int().default(0).describe("The random seed of the samples and of the order of the prompts."),
  stop: jobFields.stop,
});

const optimizerSchema = z.strictObject({
  learningRate: z.number().gt(0).max(1).default(1e-5).describe("The learning rate, which is the same in every step."),
  beta1: z.number().min(0).lt(1).default(0.9).describe("The decay of the first moment."),
  beta2: z.number().min(0).lt(1).default(0.999).describe("The decay of the second moment."),
  epsilon: z.number().min(1e-20).default(1e-8).describe("The term added to the root of the second moment."),
  weightDecay: z.number().min(0).max(1).default(0).describe("The decoupled weight decay, as in AdamW."),
  sharded: z.boolean().default(false).describe("If true, replicas shard the state, for less memory and more traffic."),
});

const nodesSchema = withRules(
  z.strictObject({
    min: positiveSchema.max(256).default(1).describe("The job waits until this many nodes are free."),
    max: positiveSchema
      .max(256)
      .optional()
      .describe("The job grows to this many nodes as they become free. The default is `min`."),
  }),
  [
    {
      cel: "!has(self.max) || self.max >= self.min",
      holds: ({ min, max = min }) => max >= min,
      message: "must be at least min",
      field: "max",
    },
  ],
);

export const trainingFields = z.strictObject({
  service: nameSchema.describe("The MoEService that generates the samples, and whose model is trained."),
  prompts: withRules(
    z.strictObject({
      path: pathSchema.describe("The path of the file. In local mode it is relative to the manifest."),
      claimName: claimNameField,
      field: fieldNameSchema.default("prompt").describe("The field that holds the prompt."),
    }),
    [staysInClaim],
  ).describe("Where the prompts are."),
  reward: rewardSchema.describe("How a sample is scored."),
  steps: positiveSchema.max(1_000_000).describe("How many steps of rollout, scoring, update and weight sync to run."),
  promptsPerStep: positiveSchema
    .max(4096)
    .default(16)
    .describe("How many prompts a step uses. Prompts are shuffled, and repeat when they run out."),
  samplesPerPrompt: z.int().min(2).max(1024).default(8).describe("The size of the group that GRPO compares."),
  sampling: samplingSchema.prefault({}).describe("The sampling parameters."),
  optimizer: optimizerSchema.prefault({}).describe("Settings of the optimizer, AdamA."),
  microBatchTokens: positiveSchema.max(1_000_000).default(2048).describe("The rough size of a micro-batch."),
  pool: nameSchema.optional().describe("The `cpu` GPUPool that the trainer runs in. The default is the service's."),
  nodes: nodesSchema.prefault({}).describe("How many of the pool's nodes the job takes."),
  checkpoints: withRules(
    z.strictObject({
      path: pathSchema.describe("A folder that only this job uses. In local mode it is relative to the manifest."),
      claimName: claimNameField,
      every: positiveSchema.default(1).describe("The steps between checkpoints. The last step always has one."),
      keep: positiveSchema.default(2).describe("How many checkpoints are kept. Older ones are deleted."),
    }),
    [staysInClaim],
  ).describe("Where checkpoints are saved. The job resumes from the newest one there."),
  tier: jobFields.tier,
  backoffLimit: countSchema
    .max(100)
    .default(6)
    .describe("How many times the job restarts without reaching a new checkpoint before it fails."),
  podTemplate: podTemplateField("trainer"),
});

export type TrainingJobSpec = z.output<typeof trainingFields>;

const fixedFields = [
  "service",
  "prompts",
  "reward",
  "steps",
  "promptsPerStep",
  "samplesPerPrompt",
  "sampling",
  "optimizer",
  "microBatchTokens",
  "checkpoints",
] as const;

const transitions = fixedFields.map(
  (field): TransitionRule<TrainingJobSpec> => ({
    cel: `self.${field} == oldSelf.${field}`,
    holds: (self, oldSelf) => isDeepStrictEqual(self[field], oldSelf[field]),
    message: `${field} cannot be changed; delete the job and apply it again, and it goes on from its checkpoint`,
  }),
);

const statusSchema = z.object({
  ...commonStatusFields,
  phase: z.enum(["Pending", "Running", "Succeeded", "Failed"]).describe("The current phase."),
  ...jobStatusFields,
  activity: z.string().optional().describe("What the trainer is doing: `rollout`, `update`, `checkpoint` or `sync`."),
  step: countSchema.optional().describe("How many steps are done."),
  reward: z.number().optional().describe("The mean reward of the latest step."),
  history: z.array(stepRecordSchema).max(historyLength).optional().describe(`The latest ${historyLength} steps.`),
  checkpoint: z.string().optional().describe("The folder of the newest checkpoint, within `checkpoints.path`."),
  plan: z.string().optional().describe("The pipeline stages that the planner chose."),
  pool: z.string().optional().describe("The GPUPool that `nodes` belong to."),
  nodes: z.array(z.string()).optional().describe("The nodes that it holds."),
  pods: countSchema.optional().describe("How many of `nodes` have a pod. The others join after the current step."),
  attempt: countSchema
    .optional()
    .describe("The current attempt. A failure or a resize starts the next, with new pods."),
  restarts: countSchema.optional().describe("How many attempts have failed."),
  failures: countSchema.optional().describe("How many attempts have failed since the last new checkpoint."),
});

export type TrainingJob = Resource<"TrainingJob", TrainingJobSpec, z.output<typeof statusSchema>>;

export const trainingJobDefinition: ResourceDefinition<TrainingJobSpec> = {
  kind: "TrainingJob",
  plural: "trainingjobs",
  shortNames: ["tj"],
  scope: "Namespaced",
  description: "A TrainingJob trains a service's model with GRPO, and keeps the service on the newest weights.",
  spec: withRules(trainingFields, [], transitions),
  status: statusSchema,
  rootRules: [shortNameRule],
  transitions,
  columns: [
    { name: "Service", type: "string", jsonPath: ".spec.service" },
    { name: "Phase", type: "string", jsonPath: ".status.phase" },
    { name: "Step", type: "integer", jsonPath: ".status.step" },
    { name: "Steps", type: "integer", jsonPath: ".spec.steps" },
    { name: "Reward", type: "number", jsonPath: ".status.reward" },
    ageColumn,
  ],
};

export const rewardTokenEnvVar = "MOESHIFT_REWARD_TOKEN";

/** The settings of `moeshift trainer`. */
export const trainerConfigSchema = z.object({
  service: serviceRefSchema,
  job: z.object({ name: z.string(), uid: z.string(), attempt: z.int().min(0) }),
  /** The job's spec, with paths as this pod sees them. */
  spec: trainingFields,
  /** This pod's node index in the job. Node 0 also runs the training loop. */
  node: z.int().min(0),
  nodes: positiveSchema,
  devices: positiveSchema,
  memoryBytesPerDevice: z.number().optional(),
  modelPath: z.string(),
  /** The paths of the model and the checkpoints as the service's agents see them. They may not see the latter. */
  servedModelPath: z.string(),
  servedCheckpointsPath: z.string().optional(),
  claimPaths: claimPathsSchema,
  gatewayUrl: z.url(),
  terminationMessagePath: z.string().optional(),
});

export type TrainerConfig = z.output<typeof trainerConfigSchema>;
