import { z } from "zod";
import { externalStrategies, tuningFields } from "../protocol/engine-settings.js";
import { layouts, strategies } from "../protocol/unit.js";
import { externalEngineFields } from "./external-engine.js";
import {
  countSchema,
  durationSchema,
  maxNodesPerUnit,
  nameSchema,
  pathSchema,
  podTemplateSchema,
  secretKeySchema,
  staysInClaim,
  withRules,
} from "./fields.js";

const hubSchema = z.strictObject({
  repository: z
    .string()
    .max(200)
    .regex(/^[A-Za-z0-9][-\w.]*(\/[A-Za-z0-9][-\w.]*)?$/, "must be a repository such as Qwen/Qwen3-30B-A3B")
    .describe("The repository, such as Qwen/Qwen3-30B-A3B."),
  revision: z.string().min(1).max(200).default("main").describe("A branch, tag or commit."),
  tokenSecret: secretKeySchema.optional().describe("The access token, for a gated or private repository."),
});

const modelSourceSchema = withRules(
  z.strictObject({
    path: pathSchema
      .optional()
      .describe("A Hugging Face folder: in the image, within `claimName`, or in local mode relative to the manifest."),
    claimName: nameSchema.optional().describe("A PersistentVolumeClaim that holds the model. It is mounted read-only."),
    hub: hubSchema.optional().describe("A Hugging Face Hub repository that each pod downloads."),
  }),
  [
    {
      cel: "has(self.hub) != (has(self.path) || has(self.claimName))",
      holds: ({ hub, path, claimName }) => (hub !== undefined) !== (path !== undefined || claimName !== undefined),
      message: "give either hub, or path and/or claimName",
    },
    staysInClaim,
  ],
);

export type ModelSource = z.output<typeof modelSourceSchema>;

const unitsSchema = withRules(
  z.strictObject({
    min: countSchema.max(1000).default(1).describe("Units that always run. `kubectl scale` sets this."),
    max: z.int().min(1).max(1000).optional().describe("The most units that may run."),
  }),
  [
    {
      cel: "!has(self.max) || self.min <= self.max",
      holds: ({ min, max }) => max === undefined || min <= max,
      message: "min may not exceed max",
      field: "min",
    },
  ],
);

const tierSchema = z.strictObject({
  name: z
    .string()
    .max(63)
    .regex(/^[A-Za-z0-9][-\w]*$/, "must be letters, digits, '-' and '_'")
    .describe("What a request gives as `service_tier`."),
  timeToFirstToken: durationSchema.optional().describe("The goal for a request's first token."),
  timePerToken: durationSchema.optional().describe("The goal for each later token."),
});

const tiersSchema = withRules(z.array(tierSchema).min(1).max(8), [
  {
    cel: "self.all(a, self.exists_one(b, a.name == b.name))",
    holds: (tiers) => new Set(tiers.map(({ name }) => name)).size === tiers.length,
    message: "each tier needs a name of its own",
  },
]);

const variableSchema = withRules(
  z.strictObject({
    name: z.string().min(1).max(253).describe("The variable's name."),
    value: z.string().optional().describe("Its value."),
    valueFrom: z
      .record(z.string(), z.unknown())
      .meta({ "x-kubernetes-preserve-unknown-fields": true })
      .optional()
      .describe("Where its value comes from, as in a container."),
  }),
  [
    {
      cel: "!(has(self.value) && has(self.valueFrom))",
      holds: ({ value, valueFrom }) => value === undefined || valueFrom === undefined,
      message: "give value or valueFrom, not both",
    },
  ],
);

const builtinSchema = z.strictObject({
  maxBatchTokens: z.int().min(1).optional().describe("Tokens, prefill and decode together, in one step."),
  maxSequences: z.int().min(1).optional().describe("Sequences that one rank runs at a time."),
  prefixCache: z
    .boolean()
    .optional()
    .describe("Keeps KV for later prompts that start with the same tokens. On by default."),
  ring: z
    .enum(["auto", "passKv", "passQ"])
    .optional()
    .describe("What a prefill in `cp` passes round the ring. `auto`, the default, chooses for each batch."),
  carrier: z
    .enum(["direct", "nats"])
    .optional()
    .describe("`direct`, the default, tries a TCP stream between pods and falls back on NATS; `nats` never tries."),
  collectiveTimeout: durationSchema.optional().describe("How long a rank waits for another before it gives up."),
  ...z.object(tuningFields).partial().shape,
});

const policySchema = z.strictObject({
  cooldown: durationSchema.optional().describe("The least time between a unit's switch and the policy's next one."),
  minGain: z.number().min(0).max(1).optional().describe("The fraction of a step that another layout must save."),
  scaleDownDelay: durationSchema.optional().describe("How long demand must stay low before units are given back."),
  dryRun: z.boolean().default(false).describe("Recommend switches in Events, and make none."),
});

const gatewaySchema = z.strictObject({
  replicas: z.int().min(1).max(100).default(1).describe("Gateway pods. Local mode always runs one."),
  maxQueued: z
    .int()
    .min(1)
    .optional()
    .describe("Sequences of one tier that may wait at a gateway before requests get 429. The default is 16,384."),
  apiKeysSecret: secretKeySchema.optional().describe("API keys, one to a line. Without it, requests need no key."),
  controlKeySecret: secretKeySchema.optional().describe("The key for control routes."),
  podTemplate: podTemplateSchema.optional().describe("Merged into the gateway's pods. Its container is `gateway`."),
});

export const serviceSpecSchema = withRules(
  z.strictObject({
    pool: nameSchema.describe("The GPUPool that the service takes nodes from."),
    model: modelSourceSchema.describe("Where the checkpoint is."),
    engine: z.enum(["builtin", "vllm", "sglang"]).default("builtin").describe("What runs the model."),
    ...externalEngineFields,
    env: z.array(variableSchema).max(256).optional().describe("Added to the environment of agents and their engine."),
    image: z
      .string()
      .min(1)
      .max(512)
      .optional()
      .describe("The agents' image. The default is the operator's own, or the stock image of vllm or sglang."),
    builtin: builtinSchema.optional().describe("Settings of the built-in engine."),
    nodesPerUnit: z.int().min(1).max(maxNodesPerUnit).default(1).describe("Nodes in a unit, with one agent on each."),
    minNodesPerUnit: z
      .int()
      .min(1)
      .optional()
      .describe("With this, the policy gathers a unit's last sequences onto as few nodes as this, and frees the rest."),
    units: unitsSchema.prefault({}).describe("How many units serve. Each has a layout of its own."),
    layout: z
      .enum(["auto", ...layouts])
      .default("auto")
      .describe("`auto` lets the policy choose. Units start in any other layout, and move when this field changes."),
    tiers: tiersSchema.optional().describe("Classes of request, most urgent first. The last is the default."),
    policy: policySchema.prefault({}).describe("How `layout: auto` behaves."),
    switchStrategy: z
      .enum(strategies)
      .optional()
      .describe(
        "How switches go that name no strategy. Without it, the best that the engine and the pool allow. `reshard` falls back on that best where it is not possible.",
      ),
    switchHistoryLimit: z.int().min(1).max(1000).default(20).describe("Finished LayoutSwitches to keep."),
    gateway: gatewaySchema.prefault({}).describe("The service's HTTP front."),
    podTemplate: podTemplateSchema
      .optional()
      .describe("Merged into the agents' pods; lists merge by name. The main container is `agent`."),
  }),
  [
    {
      cel: "!has(self.minNodesPerUnit) || self.minNodesPerUnit <= self.nodesPerUnit",
      holds: ({ nodesPerUnit, minNodesPerUnit = 1 }) => minNodesPerUnit <= nodesPerUnit,
      message: "minNodesPerUnit may not exceed nodesPerUnit",
      field: "minNodesPerUnit",
    },
    {
      cel: "self.engine != 'builtin' || !has(self.engineArgs)",
      holds: ({ engine, engineArgs }) => engine !== "builtin" || engineArgs === undefined,
      message: "engineArgs is for vllm and sglang; the built-in engine's settings go under builtin",
      field: "engineArgs",
    },
    {
      cel: "self.engine == 'builtin' || !has(self.builtin)",
      holds: ({ engine, builtin }) => engine === "builtin" || builtin === undefined,
      message: "builtin is for the built-in engine; vllm and sglang take engineArgs",
      field: "builtin",
    },
    {
      cel: "self.engine != 'builtin' || !(has(self.layoutArgs) || has(self.engineStartTimeout))",
      holds: ({ engine, layoutArgs, engineStartTimeout }) =>
        engine !== "builtin" || !(layoutArgs || engineStartTimeout),
      message: "layoutArgs and engineStartTimeout are for vllm and sglang",
      field: "engine",
    },
    {
      cel: "!has(self.switchStrategy) || (self.engine != 'builtin') == (self.switchStrategy in ['sleep', 'surge', 'restart', 'reshard'])",
      holds: ({ engine, switchStrategy: pinned }) =>
        !pinned || (engine !== "builtin") === externalStrategies.some((one) => one === pinned),
      message:
        "the built-in engine switches overlapped or inPlace; vllm and sglang by sleep, surge or restart, and vllm also by reshard",
      field: "switchStrategy",
    },
    {
      cel: "!has(self.switchStrategy) || self.switchStrategy != 'reshard' || self.engine == 'vllm'",
      holds: ({ engine, switchStrategy }) => switchStrategy !== "reshard" || engine === "vllm",
      message: "only vllm can switch by reshard",
      field: "switchStrategy",
    },
  ],
);

export type MoEServiceSpec = z.output<typeof serviceSpecSchema>;
