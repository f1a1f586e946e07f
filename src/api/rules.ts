import type { z } from "zod";

/** A rule between fields. The API server runs `cel` and local mode runs `holds`, so they must say the same. */
export interface Rule<Self> {
  cel: string;
  holds(self: Self): boolean;
  message: string;
  /** The child that the message is about. */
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
  rules: Rule<z.output<Schema>>[],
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
