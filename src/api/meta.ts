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

/** What the author of an object sets. */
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
  status: z.enum(["True", "False", "Unknown"]).describe("Whether it holds."),
  reason: z.string().describe("Why, as one word for programs."),
  message: z.string().describe("Why, as a sentence for people."),
  observedGeneration: countSchema.optional().describe("The generation that it was judged against."),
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
    .describe("The latest observations."),
};

export function conditionOf(
  resource: { status?: { conditions?: Condition[] | undefined } },
  type: string,
): Condition | undefined {
  return resource.status?.conditions?.find((condition) => condition.type === type);
}

/** For the kinds that run to an end. */
export function isFinished({ status }: { status?: { phase: string } }): boolean {
  return status?.phase === "Succeeded" || status?.phase === "Failed";
}

export interface PrinterColumn {
  name: string;
  type: "string" | "integer" | "number" | "date";
  jsonPath: string;
  /** 1 shows only with `-o wide`. */
  priority?: number;
}

export const ageColumn: PrinterColumn = { name: "Age", type: "date", jsonPath: ".metadata.creationTimestamp" };

export function conditionColumn(name: string, type: string, field: "status" | "reason"): PrinterColumn {
  return { name, type: "string", jsonPath: `.status.conditions[?(@.type=="${type}")].${field}` };
}

/** All that a CRD, and local mode's validation, are made from. */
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
  /** For stores that do not run CEL. The JSON Schema of `spec` lists them already. */
  transitions: TransitionRule<Spec>[];
  columns: PrinterColumn[];
  scale?: { specReplicasPath: string; statusReplicasPath: string; labelSelectorPath: string };
}

/** For kinds whose name becomes part of their children's names and labels, which hold 63 characters. */
export const shortNameRule: ValidationRule<{ metadata: { name: string } }> = {
  cel: "size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')",
  holds: ({ metadata }) => metadata.name.length <= 40 && /^[a-z][-a-z0-9]*$/.test(metadata.name),
  message: "the name must begin with a letter and have at most 40 lower-case letters, digits and '-'",
};
