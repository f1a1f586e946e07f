import { z } from "zod";
import { countSchema, type TransitionRule, timeSchema, type ValidationRule } from "./fields.js";

export const group = "moeshift.dev";
export const version = "v1alpha1";
export const apiVersion = `${group}/${version}`;

export interface OwnerReference {
  apiVersion: string;
  kind: string;
  name: string;
  uid: string;
  controller?: boolean;
}

/** The metadata that the author of an object sets. */
export interface DesiredMeta {
  name: string;
  namespace?: string;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  ownerReferences?: OwnerReference[];
}

/** The metadata of a stored object. Times are RFC 3339 strings, never `Date`s. */
export interface ObjectMeta extends DesiredMeta {
  uid: string;
  resourceVersion: string;
  generation?: number;
  creationTimestamp: string;
  deletionTimestamp?: string;
  finalizers?: string[];
}

export interface Resource<Kind extends string, Spec, Status> {
  apiVersion: string;
  kind: Kind;
  metadata: ObjectMeta;
  spec: Spec;
  status?: Status;
}

const conditionSchema = z.object({
  type: z.string().describe("What the condition is about."),
  status: z.enum(["True", "False", "Unknown"]).describe("Whether the condition is true."),
  reason: z.string().describe("The cause, as one CamelCase word for programs."),
  message: z.string().describe("The cause, as a sentence for people."),
  observedGeneration: countSchema.optional().describe("The generation of the spec that the condition describes."),
  lastTransitionTime: timeSchema.describe("When `status` last changed."),
});

export type Condition = z.output<typeof conditionSchema>;

/** The fields that every status has. */
export const commonStatusFields = {
  observedGeneration: countSchema.optional().describe("The generation of the spec that this status describes."),
  conditions: z
    .array(conditionSchema)
    .meta({ "x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"] })
    .optional()
    .describe("The operator's latest observations, as standard Kubernetes conditions."),
};

export function conditionOf(
  resource: { status?: { conditions?: Condition[] | undefined } },
  type: string,
): Condition | undefined {
  return resource.status?.conditions?.find((condition) => condition.type === type);
}

/** Whether a LayoutSwitch or a job has succeeded or failed. */
export function isFinished({ status }: { status?: { phase: string } }): boolean {
  return status?.phase === "Succeeded" || status?.phase === "Failed";
}

export interface PrinterColumn {
  name: string;
  type: "string" | "integer" | "number" | "date";
  jsonPath: string;
  /** A column of priority 1 shows only with `-o wide`. */
  priority?: number;
}

export const ageColumn: PrinterColumn = { name: "Age", type: "date", jsonPath: ".metadata.creationTimestamp" };

export function conditionColumn(name: string, type: string, field: "status" | "reason"): PrinterColumn {
  return { name, type: "string", jsonPath: `.status.conditions[?(@.type=="${type}")].${field}` };
}

/** Describes one kind. Its CRD, its reference page and local mode's validation are all made from this. */
export interface ResourceDefinition<Spec = unknown> {
  kind: string;
  plural: string;
  shortNames: string[];
  scope: "Cluster" | "Namespaced";
  description: string;
  /** `z.toJSONSchema(spec, { io: "input" })` carries the defaults, descriptions and every rule of the spec. */
  spec: z.ZodType<Spec>;
  status: z.ZodType;
  /** Rules on the whole object: the root schema's `x-kubernetes-validations`. */
  rootRules: ValidationRule<{ metadata: { name: string } }>[];
  /** The rules on updates, for local mode, which does not run CEL. The JSON Schema of `spec` lists them already. */
  transitions: TransitionRule<Spec>[];
  columns: PrinterColumn[];
  scale?: { specReplicasPath: string; statusReplicasPath: string; labelSelectorPath: string };
}

/** Limits a name that becomes part of its children's names and labels, which hold 63 characters. */
export const shortNameRule: ValidationRule<{ metadata: { name: string } }> = {
  cel: "size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')",
  holds: ({ metadata }) => metadata.name.length <= 40 && /^[a-z][-a-z0-9]*$/.test(metadata.name),
  message: "the name must begin with a letter and have at most 40 lower-case letters, digits and '-'",
};
