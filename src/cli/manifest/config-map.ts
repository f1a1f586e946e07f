import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { z } from "zod";
import { metadataSchema } from "../../api/validation.js";

const keySchema = z.string().regex(/^(?!\.\.?$)[-.\w]+$/, "a key has letters, digits, -, _ and . only");

/** A ConfigMap, which may hold the prompts of a job. */
export const configMapSchema = z.strictObject({
  apiVersion: z.literal("v1"),
  kind: z.literal("ConfigMap"),
  metadata: metadataSchema,
  immutable: z.boolean().optional(),
  data: z.record(keySchema, z.string("must be text; start it with |")).default({}),
  binaryData: z.record(keySchema, z.base64("must be base64; plain text goes under data")).default({}),
});

export type ConfigMap = z.output<typeof configMapSchema>;

/** As the kubelet does, makes a file of one key. It lasts as long as this process. */
export function projectKey({ data, binaryData }: ConfigMap, key: string): string | undefined {
  const [text, encoded] = [data, binaryData].map((values) => (Object.hasOwn(values, key) ? values[key] : undefined));
  const content = encoded === undefined ? text : Buffer.from(encoded, "base64");
  if (content === undefined) return undefined;
  const folder = mkdtempSync(join(tmpdir(), "moeshift-config-map-"));
  process.once("exit", () => rmSync(folder, { recursive: true, force: true }));
  writeFileSync(join(folder, key), content);
  return join(folder, key);
}
