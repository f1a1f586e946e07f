import { z } from "zod";
import { isRecord } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { nameSchema } from "./fields.js";
import type { GPUPoolSpecInput } from "./gpu-pool.js";
import { isResourceKind, type ResourceKind, type Resources, resourceDefinitions } from "./kinds.js";
import type { LayoutSwitchSpecInput } from "./layout-switch.js";
import { apiVersion, type DesiredMeta } from "./meta.js";
import type { serviceSpecSchema } from "./moe-service-spec.js";
import type { RolloutJobSpecInput } from "./rollout-job.js";
import type { trainingFields } from "./training-job.js";

export interface FieldError {
  path: PropertyKey[];
  message: string;
}

const textMap = z.record(z.string(), z.string());

/** What `kubectl get -o yaml` adds. It is accepted and dropped, as the API server does. */
const storedMetadata = [
  "uid",
  "resourceVersion",
  "generation",
  "creationTimestamp",
  "managedFields",
  "finalizers",
  "ownerReferences",
];

export const metadataSchema = z.preprocess(
  (value) => without(value, storedMetadata),
  z.strictObject({
    name: nameSchema,
    namespace: nameSchema.max(63).default("default"),
    labels: textMap.optional(),
    annotations: textMap.optional(),
  }),
);

/** The schema of a whole resource, which accepts, defaults and refuses as its CRD does. */
export function resourceSchema(kind: ResourceKind): z.ZodType<{ metadata: z.output<typeof metadataSchema> }> {
  const { spec, rootRules } = resourceDefinitions[kind];
  const whole = z.strictObject({
    apiVersion: z.literal(apiVersion),
    kind: z.literal(kind),
    metadata: metadataSchema,
    spec,
  });
  return rootRules.reduce(
    (schema, { holds, message }) => schema.refine(holds, { message, path: ["metadata", "name"] }),
    whole,
  );
}

/** Returns the value with its defaults, or what is wrong with it in plain words. */
export function checkSchema<T>(schema: z.ZodType<T>, input: unknown): { value: T } | { problems: FieldError[] } {
  const parsed = schema.safeParse(withoutNulls(without(input, ["status"])), { error: describe });
  if (parsed.success) return { value: parsed.data };
  const problems = parsed.error.issues.flatMap((issue) =>
    issue.code === "unrecognized_keys"
      ? issue.keys.map((key) => ({ path: [...issue.path, key], message: issue.message }))
      : [],
  );
  // A misspelt field also shows as a missing one, so the unknown fields come first.
  const others = parsed.error.issues.filter(({ code }) => code !== "unrecognized_keys");
  return { problems: [...problems, ...others.map(({ path, message }) => ({ path, message }))] };
}

function fieldPath(path: PropertyKey[]): string {
  return path
    .map((part, index) => (typeof part === "number" ? `[${part}]` : `${index ? "." : ""}${String(part)}`))
    .join("");
}

export function describeFieldError({ path, message }: FieldError): string {
  return path.length > 0 ? `${fieldPath(path)}: ${message}` : message;
}

const typeNames: Record<string, string> = {
  int: "a whole number",
  number: "a number",
  string: "text",
  boolean: "true or false",
  array: "a list",
  object: "a mapping",
  record: "a mapping",
};

function describe(issue: z.core.$ZodRawIssue): string | undefined {
  const found = `, not ${JSON.stringify(issue.input)?.slice(0, 60)}`;
  switch (issue.code) {
    case "unrecognized_keys":
      return `unknown field; the fields here are ${Object.keys((issue.inst as z.ZodObject).shape).join(", ")}`;
    case "invalid_type":
      return issue.input === undefined
        ? "is required"
        : `must be ${typeNames[issue.expected] ?? issue.expected}${found}`;
    case "invalid_value":
      return `must be ${issue.values.length > 1 ? "one of " : ""}${issue.values.join(", ")}${issue.input === undefined ? "" : found}`;
    case "too_small":
      if (issue.origin === "string" || issue.origin === "array") return "may not be empty";
      return `must be ${issue.inclusive ? "at least" : "more than"} ${issue.minimum}${found}`;
    case "too_big":
      if (issue.origin === "string") return `may have at most ${issue.maximum} characters`;
      return issue.origin === "array"
        ? `may have at most ${issue.maximum} items`
        : `must be at most ${issue.maximum}${found}`;
    default:
      return undefined;
  }
}

function without(value: unknown, fields: string[]): unknown {
  return isRecord(value) ? Object.fromEntries(Object.entries(value).filter(([key]) => !fields.includes(key))) : value;
}

/** The API server treats a null field as absent. */
function withoutNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (!isRecord(value)) return value;
  const fields = Object.entries(value).filter(([, field]) => field !== null);
  return Object.fromEntries(fields.map(([key, field]) => [key, withoutNulls(field)]));
}

interface WrittenSpecs {
  GPUPool: GPUPoolSpecInput;
  MoEService: z.input<typeof serviceSpecSchema>;
  LayoutSwitch: LayoutSwitchSpecInput;
  RolloutJob: RolloutJobSpecInput;
  TrainingJob: z.input<typeof trainingFields>;
}

interface Written<Kind, Spec> {
  apiVersion: typeof apiVersion;
  kind: Kind;
  metadata: DesiredMeta;
  spec: Spec;
}

/** A resource as its author writes it: fields that have a default may be left out. */
export type Manifest<K extends ResourceKind = ResourceKind> = { [Each in K]: Written<Each, WrittenSpecs[Each]> }[K];

type Defaulted = { [Each in ResourceKind]: Written<Each, Resources[Each]["spec"]> }[ResourceKind];

/** Checks a resource as its CRD would, and returns it with the defaults in its spec. Throws an `InputError`. */
export function validate(manifest: unknown): Defaulted {
  if (!isRecord(manifest) || !isResourceKind(manifest.kind)) {
    throw new InputError(`kind: must be one of ${Object.keys(resourceDefinitions).join(", ")}`);
  }
  const checked = checkSchema(resourceSchema(manifest.kind), manifest);
  if ("problems" in checked) throw new InputError(checked.problems.map(describeFieldError).join("; "));
  // The schema's default namespace is local mode's. On a cluster that choice is the client's.
  return { ...checked.value, metadata: manifest.metadata } as Defaulted;
}
