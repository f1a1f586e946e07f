import { z } from "zod";
import { definitions, isResourceKind } from "../../api/kinds.js";
import { check, metadataSchema, resourceSchema } from "../../api/parse.js";
import { isRecord } from "../../api/values.js";
import { type Draft, keyText } from "../../kube/objects.js";
import { at } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { type ConfigMap, configMapSchema } from "./config-map.js";
import { readObjects, type SourceObject } from "./documents.js";

export interface Entry extends Omit<SourceObject, "value"> {
  draft: Draft | ConfigMap;
}

/** The usual message would quote the value. */
const mapping = "must be a mapping of keys to values";

/** Keys and tokens that a service refers to. */
const secretSchema = z
  .strictObject({
    apiVersion: z.literal("v1"),
    kind: z.literal("Secret"),
    metadata: metadataSchema,
    type: z.string().optional(),
    data: z.record(z.string(), z.base64("must be base64; plain text goes under stringData"), mapping).default({}),
    stringData: z.record(z.string(), z.string("must be text; put it in quotes"), mapping).default({}),
  })
  .transform(({ apiVersion, kind, metadata, data, stringData }) => {
    const encoded = Object.entries(stringData).map(([key, text]) => [key, Buffer.from(text).toString("base64")]);
    return { apiVersion, kind, metadata, data: { ...data, ...Object.fromEntries(encoded) } };
  });

const coreSchemas = { Secret: secretSchema, ConfigMap: configMapSchema };

/** The valid objects of the files, with their defaults. The first fault is thrown. */
export async function readManifests(files: string[]): Promise<Entry[]> {
  const entries = new Map<string, Entry>();
  for (const file of files) {
    const objects = await readObjects(file);
    if (objects.length === 0) throw new InputError(`${file} holds no resources`);
    for (const source of objects) {
      const draft = draftOf(source);
      const key = `${draft.kind} ${keyText(draft.metadata)}`;
      const message = `there is already a ${draft.kind} named ${draft.metadata.name}`;
      if (entries.has(key)) throw source.error({ path: ["metadata", "name"], message });
      entries.set(key, { file, error: source.error, draft });
    }
  }
  return [...entries.values()];
}

function draftOf({ value, error }: SourceObject): Entry["draft"] {
  if (!isRecord(value))
    throw error({ path: [], message: "expected a resource, with apiVersion, kind, metadata and spec" });
  const { kind } = value;
  if (!isResourceKind(kind) && kind !== "Secret" && kind !== "ConfigMap") {
    const found = typeof kind === "string" ? `, not ${kind.slice(0, 60)}` : "";
    throw error({
      path: ["kind"],
      message: `must be one of ${Object.keys(definitions).join(", ")}, Secret, ConfigMap${found}`,
    });
  }
  const checked = check<unknown>(isResourceKind(kind) ? resourceSchema(kind) : coreSchemas[kind], value);
  if ("problems" in checked) throw error(at(checked.problems, 0));
  const draft = checked.value as Entry["draft"];
  if (isResourceKind(kind) && definitions[kind].scope === "Cluster") delete draft.metadata.namespace;
  return draft;
}
