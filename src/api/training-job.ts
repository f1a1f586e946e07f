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
  podTemplateSchema,
  secretKeySchema,
  staysInClaim,
  type TransitionRule,
  withRules,
} from "./fields.js";
import { ageColumn, commonStatusFields, type Resource, type ResourceDefinition, shortNameRule } from "./meta.js";

/** The steps that a status keeps. */
export const historyLength = 200;

const rewardSchema = withRules(
  z.strictObject({
    exactMatch: z
      .strictObject({ field: fieldNameSchema.default("answer").describe("The field that holds the answer.") })
      .optional()
      .describe("1 if the sample is the answer, apart from white space around it, and 0 if not."),
    pattern: z
      .strictObject({
        regex: z.string().min(1).max(1024).describe("A JavaScript regular expression, without slashes."),
        field: fieldNameSchema.optional().describe("A field that the last match, or its first group, must equal."),
      })
      .optional()
      .describe("1 if the sample matches, and 0 if not."),
    http: z
      .strictObject({
        url: z
          .string()
          .max(2048)
          .regex(/^https?:\/\/[^\s/?#@]+([/?#]\S*)?$/, "must be an http or https URL with no password; use tokenSecret")
          .describe("Where to POST."),
        timeout: durationSchema.default("60s").describe("For one request."),
        tokenSecret: secretKeySchema.optional().describe("Sent as a bearer token."),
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
  temperature: z.number().gt(0).max(2).default(1).describe("No token is ruled out, so that updates are on-policy."),
  seed: z.int().default(0).describe("Fixes the samples and the order of the prompts."),
  stop: jobFields.stop,
});

const optimizerSchema = z.strictObject({
  learningRate: z.number().gt(0).max(1).default(1e-5).describe("Constant over the steps."),
  beta1: z.number().min(0).lt(1).default(0.9).describe("The decay of the first moment."),
  beta2: z.number().min(0).lt(1).default(0.999).describe("The decay of the second moment."),
  epsilon: z.number().min(1e-20).default(1e-8).describe("Added to the root of the second moment."),
  weightDecay: z.number().min(0).max(1).default(0).describe("Decoupled, as in AdamW."),
  sharded: z.boolean().default(false).describe("Divide the state among replicas: less memory, more traffic."),
});

const nodesSchema = withRules(
  z.strictObject({
    min: z.int().min(1).max(256).default(1).describe("The job waits until so many are free."),
    max: z
      .int()
      .min(1)
      .max(256)
      .optional()
      .describe("It takes nodes up to this as they come free. The default is `min`."),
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
  service: nameSchema.describe("The MoEService that generates, and whose model is trained."),
  prompts: withRules(
    z.strictObject({
      path: pathSchema.describe("The file. In local mode, relative to the manifest."),
      claimName: claimNameField,
      field: fieldNameSchema.default("prompt").describe("The field that holds the prompt."),
    }),
    [staysInClaim],
  ).describe("Where the prompts are."),
  reward: rewardSchema.describe("How a sample is scored."),
  steps: z.int().min(1).max(1_000_000).describe("Each is a rollout, its rewards, one update and a weight sync."),
  promptsPerStep: z.int().min(1).max(4096).default(16).describe("Prompts are shuffled, and repeat when they run out."),
  samplesPerPrompt: z.int().min(2).max(1024).default(8).describe("The group within which rewards are compared."),
  sampling: samplingSchema.prefault({}).describe("How tokens are drawn."),
  optimizer: optimizerSchema.prefault({}).describe("AdamA's settings."),
  microBatchTokens: z.int().min(1).max(1_000_000).default(2048).describe("About how many tokens pass at a time."),
  pool: nameSchema.optional().describe("The `cpu` GPUPool that the trainer runs in. The default is the service's."),
  nodes: nodesSchema.prefault({}).describe("How many of the pool's nodes it takes."),
  checkpoints: withRules(
    z.strictObject({
      path: pathSchema.describe("A folder of this job's own. In local mode, relative to the manifest."),
      claimName: claimNameField,
      every: z.int().min(1).default(1).describe("Steps between checkpoints. The last step always has one."),
      keep: z.int().min(1).default(2).describe("Older ones are deleted."),
    }),
    [staysInClaim],
  ).describe("The job goes on from the newest checkpoint here."),
  tier: jobFields.tier,
  backoffLimit: countSchema
    .max(100)
    .default(6)
    .describe("Restarts with no new checkpoint between them before the job fails."),
  podTemplate: podTemplateSchema.optional().describe("Merged into each trainer pod. Its container is `trainer`."),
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
  phase: z.enum(["Pending", "Running", "Succeeded", "Failed"]).describe("How far it has come."),
  ...jobStatusFields,
  activity: z.string().optional().describe("`rollout`, `update`, `checkpoint` or `sync`."),
  step: countSchema.optional().describe("Steps done."),
  reward: z.number().optional().describe("That of the latest step."),
  history: z.array(stepRecordSchema).max(historyLength).optional().describe(`The latest ${historyLength} steps.`),
  checkpoint: z.string().optional().describe("The newest one's folder, within `checkpoints.path`."),
  plan: z.string().optional().describe("The stages that the planner chose."),
  pool: z.string().optional().describe("The pool of `nodes`."),
  nodes: z.array(z.string()).optional().describe("The nodes that it holds."),
  pods: countSchema.optional().describe("How many of those have a trainer pod. The rest join after this step."),
  attempt: countSchema.optional().describe("Counts the sets of pods, which a failure or a new size replaces."),
  restarts: countSchema.optional().describe("Sets of pods that failed."),
  failures: countSchema.optional().describe("Those since the job last reached a new checkpoint."),
});

export type TrainingJobStatus = z.output<typeof statusSchema>;
export type TrainingJob = Resource<"TrainingJob", TrainingJobSpec, TrainingJobStatus>;

export const trainingJobDefinition: ResourceDefinition<TrainingJobSpec> = {
  kind: "TrainingJob",
  plural: "trainingjobs",
  shortNames: ["tj"],
  scope: "Namespaced",
  description: "Trains a service's model by GRPO, and keeps the service on the newest weights.",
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
