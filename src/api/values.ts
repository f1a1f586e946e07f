import { z } from "zod";
import type { Rule } from "./rules.js";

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

/** Links are checked by the pod that opens the path. */
export const staysInClaim: Rule<{ path?: string; claimName?: string }> = {
  cel: "!has(self.claimName) || !has(self.path) || !self.path.matches('(^|/)[.][.](/|$)')",
  holds: ({ path = "", claimName }) => claimName === undefined || !path.split("/").includes(".."),
  message: "a path within a claim may not have .. in it",
  field: "path",
};

export const timeSchema = z.string().meta({ format: "date-time" });

export const countSchema = z.int().min(0);

export const secretKeySchema = z.strictObject({
  name: nameSchema.describe("A Secret in the same namespace."),
  key: z.string().min(1).max(253).describe("The key within it."),
});

/** Free-form, so that the CRD stays small; the API server checks the pod that results. */
export const podTemplateSchema = z
  .record(z.string(), z.unknown())
  .meta({ "x-kubernetes-preserve-unknown-fields": true });

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
