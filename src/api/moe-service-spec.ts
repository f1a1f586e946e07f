import { z } from "zod";
import { defaultStartTimeoutMs, externalStrategies, reservedFlags, tuningFields } from "../protocol/engine-settings.js";
import { layouts, strategies } from "../protocol/unit.js";
import {
  countSchema,
  durationMs,
  durationSchema,
  freeFormSchema,
  maxNodesPerUnit,
  nameSchema,
  pathSchema,
  podTemplateField,
  positiveSchema,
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
  revision: z.string().min(1).max(200).default("main").describe("The branch, tag or commit to download."),
  tokenSecret: secretKeySchema.optional().describe("The access token, for a gated or private repository."),
});

const modelSourceSchema = withRules(
  z.strictObject({
    path: pathSchema
      .optional()
      .describe(
        "The Hugging Face folder: in the image, within `claimName`, or in local mode relative to the manifest.",
      ),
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
    min: countSchema.max(1000).default(1).describe("How many units always run. `kubectl scale` sets this."),
    max: positiveSchema.max(1000).optional().describe("The most units that may run."),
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
    .describe("The name that a request gives as `service_tier`."),
  timeToFirstToken: durationSchema.optional().describe("The goal for the time to a request's first token (TTFT)."),
  timePerToken: durationSchema.optional().describe("The goal for the time per output token (TPOT)."),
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
    value: z.string().optional().describe("The variable's value."),
    valueFrom: freeFormSchema.optional().describe("Where the value comes from, as in a container's `env`."),
  }),
  [
    {
      cel: "!(has(self.value) && has(self.valueFrom))",
      holds: ({ value, valueFrom }) => value === undefined || valueFrom === undefined,
      message: "give value or valueFrom, not both",
    },
  ],
);

const secretFlag = /^--(hf.token|(admin.)?api.key)(=|$)/;

const argsSchema = withRules(z.array(z.string().max(4096)).max(256), [
  {
    cel: `self.all(arg, !(arg.split('=')[0] in [${reservedFlags.map((flag) => `'${flag}'`).join(", ")}]))`,
    holds: (args) => args.every((arg) => !reservedFlags.includes(arg.split("=")[0] ?? "")),
    message:
      "moeshift sets the engine's model, host, port, API key, parallel sizes, ranks, scheduling policy and logprobs mode; leave those flags out",
  },
  {
    cel: `self.all(arg, !arg.matches('${secretFlag.source}'))`,
    holds: (args) => !args.some((arg) => secretFlag.test(arg)),
    message: "arguments show in logs and process lists; give a token or key through env, from a Secret",
  },
]);

/** The fields of a service that only vllm and sglang take. */
const externalEngineFields = {
  engineArgs: argsSchema.optional().describe("Extra arguments for the command line of vLLM or SGLang."),
  layoutArgs: z
    .strictObject({
      ep: argsSchema.optional().describe("Extra arguments in the `ep` layout."),
      tp: argsSchema.optional().describe("Extra arguments in the `tp` layout."),
      cp: argsSchema.optional().describe("Extra arguments in the `cp` layout."),
    })
    .optional()
    .describe("Extra arguments that apply in one layout only. They come after `engineArgs`."),
  engineStartTimeout: durationSchema
    .optional()
    .describe("How long vLLM or SGLang may take from its start to its first token. The default is 30m."),
};

const builtinSchema = z.strictObject({
  maxBatchTokens: positiveSchema.optional().describe("The most tokens in one step, prefill and decode together."),
  maxSequences: positiveSchema.optional().describe("The most sequences that one rank runs at a time."),
  collectiveTimeout: durationSchema.optional().describe("How long a rank waits for another before it gives up."),
  ...z.object(tuningFields).partial().shape,
});

const policySchema = z.strictObject({
  cooldown: durationSchema.optional().describe("The least time between a unit's switch and the policy's next one."),
  minGain: z.number().min(0).max(1).optional().describe("The fraction of step time that a switch must save."),
  scaleDownDelay: durationSchema.optional().describe("How long demand must stay low before units are removed."),
  dryRun: z.boolean().default(false).describe("If true, the policy only records its decisions as Events."),
});

const gatewaySchema = z.strictObject({
  replicas: positiveSchema.max(100).default(1).describe("How many gateway pods run. Local mode always runs one."),
  maxQueued: positiveSchema
    .optional()
    .describe("How many sequences of one tier may wait at a gateway before requests get 429. The default is 16,384."),
  apiKeysSecret: secretKeySchema.optional().describe("The API keys, one per line. If unset, no key is needed."),
  controlKeySecret: secretKeySchema.optional().describe("The API key for the gateway's control routes."),
  podTemplate: podTemplateField("gateway"),
});

export const serviceSpecSchema = withRules(
  z.strictObject({
    pool: nameSchema.describe("The GPUPool that the service takes nodes from."),
    model: modelSourceSchema.describe("Where the checkpoint is."),
    engine: z.enum(["builtin", "vllm", "sglang"]).default("builtin").describe("The inference engine."),
    ...externalEngineFields,
    env: z.array(variableSchema).max(256).optional().describe("Environment variables for the agents and their engine."),
    image: z
      .string()
      .min(1)
      .max(512)
      .optional()
      .describe("The agents' image. The default is the operator's own, or the official image of vLLM or SGLang."),
    builtin: builtinSchema.optional().describe("Settings of the built-in engine."),
    nodesPerUnit: positiveSchema.max(maxNodesPerUnit).default(1).describe("How many nodes, and so agents, a unit has."),
    minNodesPerUnit: positiveSchema
      .optional()
      .describe(
        "If set, the policy may shrink a unit with few sequences left to this many nodes, and free the others.",
      ),
    units: unitsSchema.prefault({}).describe("How many units serve. Each has a layout of its own."),
    layout: z
      .enum(["auto", ...layouts])
      .default("auto")
      .describe("`auto` lets the policy choose. Otherwise units start in this layout, and switch when it changes."),
    tiers: tiersSchema.optional().describe("The priority classes, most urgent first. The last is the default."),
    policy: policySchema.prefault({}).describe("Settings of the policy, which switches and scales the units."),
    switchStrategy: z
      .enum(strategies)
      .optional()
      .describe(
        "The strategy of switches that name none. The default is the best that the engine and the pool allow, which is also used where `reshard` is not possible.",
      ),
    switchHistoryLimit: positiveSchema.max(1000).default(20).describe("How many finished LayoutSwitches are kept."),
    gateway: gatewaySchema.prefault({}).describe("Settings of the gateway, which serves the HTTP API."),
    podTemplate: podTemplateField("agent"),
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

export function startTimeoutMs({ engineStartTimeout }: { engineStartTimeout?: string }): number {
  return engineStartTimeout ? Math.max(1, Math.round(durationMs(engineStartTimeout))) : defaultStartTimeoutMs;
}

/** The longest that vLLM or SGLang may go without serving: a start that fails, and another of the old layout. */
export function longestOutageMs(spec: { engineStartTimeout?: string }): number {
  return 2 * startTimeoutMs(spec) + 120_000;
}
