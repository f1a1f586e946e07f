import { z } from "zod";
import { layouts } from "../protocol/unit.js";

/** A rule between fields. The API server runs `cel` and local mode runs `holds`, so they must say the same. */
export interface ValidationRule<Self> {
  cel: string;
  holds(self: Self): boolean;
  message: string;
  /** The field that the message is about. */
  field?: string;
}

/** A rule about an update. `oldSelf` is the stored value. */
export interface TransitionRule<Self> {
  cel: string;
  holds(self: Self, oldSelf: Self): boolean;
  message: string;
}

/** Enforces the rules when parsing, and lists them in the JSON Schema as `x-kubernetes-validations`. */
export function withRules<Schema extends z.ZodType>(
  schema: Schema,
  rules: ValidationRule<z.output<Schema>>[],
  transitions: TransitionRule<z.output<Schema>>[] = [],
): Schema {
  const validations = [
    ...rules.map(({ cel, message, field }) => ({ rule: cel, message, ...(field && { fieldPath: `.${field}` }) })),
    ...transitions.map(({ cel, message }) => ({ rule: cel, message })),
  ];
  return rules
    .reduce(
      (checked, { holds, message, field }) => checked.refine(holds, { message, path: field ? [field] : [] }),
      schema,
    )
    .meta({ "x-kubernetes-validations": validations });
}

const millisecondsPer: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

export const durationSchema = z
  .string("must be a duration such as 500ms, 30s or 5m")
  .max(32)
  .regex(/^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$/, "must be a duration such as 500ms, 30s or 5m");

export function durationMs(duration: string): number {
  let total = 0;
  for (const [, amount, unit = ""] of duration.matchAll(/([0-9.]+)(ms|s|m|h)/g)) {
    total += Number(amount) * (millisecondsPer[unit] ?? 0);
  }
  return total;
}

export const sizeSchema = z
  .string("must be a size such as 512Mi or 80Gi")
  .max(32)
  .regex(/^[1-9][0-9]{0,5}(\.[0-9]+)?[MGT]i?$/, "must be a size such as 512Mi or 80Gi");

/** The value of a Kubernetes quantity, such as `8`, `1500m` or `80Gi`. */
export function quantityValue(quantity: string): number {
  const [, amount = quantity, prefix = "", binary] = /^([0-9.]+)([mkKMGTP])(i)?$/.exec(quantity) ?? [];
  if (prefix === "m") return Number(amount) / 1000;
  return Number(amount) * (binary ? 1024 : 1000) ** (prefix ? "KMGTP".indexOf(prefix.toUpperCase()) + 1 : 0);
}

/** The name of a Kubernetes object. */
export const nameSchema = z
  .string()
  .max(253)
  .regex(
    /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/,
    "must be lower-case letters, digits, '-' and '.', and begin and end with a letter or digit",
  );

export const pathSchema = z.string().min(1).max(4096);

/** Rejects `..` in a path within a claim. Symbolic links are checked by the pod that opens the path. */
export const staysInClaim: ValidationRule<{ path?: string; claimName?: string }> = {
  cel: "!has(self.claimName) || !has(self.path) || !self.path.matches('(^|/)[.][.](/|$)')",
  holds: ({ path = "", claimName }) => claimName === undefined || !path.split("/").includes(".."),
  message: "a path within a claim may not have .. in it",
  field: "path",
};

export const timeSchema = z.string().meta({ format: "date-time" });

export const countSchema = z.int().min(0);
export const positiveSchema = z.int().min(1);

export const secretKeySchema = z.strictObject({
  name: nameSchema.describe("The name of a Secret in the same namespace."),
  key: z.string().min(1).max(253).describe("The key in the Secret."),
});

export const freeFormSchema = z.record(z.string(), z.unknown()).meta({ "x-kubernetes-preserve-unknown-fields": true });

/** A pod template is free-form, so that the CRD stays small. The API server validates the pod that results. */
export function podTemplateField(container: string): z.ZodOptional<z.ZodRecord<z.ZodString, z.ZodUnknown>> {
  const description = `A template to merge into the pod, whose main container is \`${container}\`. Lists merge by name.`;
  return freeFormSchema.optional().describe(description);
}

export const maxNodesPerUnit = 256;

export const arrangementSchema = z.object({
  epoch: countSchema.describe("The epoch, which grows with every attempted change of the unit."),
  layout: z.enum(layouts).describe("The parallelism: expert (`ep`), tensor (`tp`) or context (`cp`)."),
  members: z
    .array(
      z.object({
        node: countSchema.describe("The agent's node index in its unit."),
        instance: z.string().describe("The id of the agent's process, which is new at every start."),
      }),
    )
    .describe("The agents, in rank order."),
});

export const claimNameField = nameSchema.optional().describe("The PersistentVolumeClaim that `path` is within.");
export const fieldNameSchema = z.string().min(1).max(253);

/** What the specs of RolloutJob and TrainingJob have in common. */
export const jobFields = {
  maxTokens: positiveSchema.default(1024).describe("The most output tokens that a sample may have."),
  stop: z.array(z.string().min(1).max(256)).max(16).optional().describe("Strings that end a sample."),
  tier: z.string().min(1).max(63).optional().describe("The service's tier to use. The default is its last."),
};

/** The fields that the status of every job has. */
export const jobStatusFields = {
  message: z.string().optional().describe("What it is waiting for, or why it failed."),
  retryAt: timeSchema.optional().describe("When the job may start again after a failure."),
  startedAt: timeSchema.optional().describe("When the job's first pod was created."),
  finishedAt: timeSchema.optional().describe("When it succeeded or failed."),
};
