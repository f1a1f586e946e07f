import { z } from "zod";
import { isResourceKind, resourceDefinitions } from "../../api/kinds.js";
import { checkSchema, type FieldError, metadataSchema, resourceSchema } from "../../api/validation.js";
import { type Desired, keyString } from "../../kube/objects.js";
import { at, isRecord } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { type ConfigMap, configMapSchema } from "./config-map.js";
import { readObjects, type SourceObject } from "./documents.js";

export interface ManifestEntry extends Omit<SourceObject, "value"> {
  draft: Desired | ConfigMap;
}

/** Zod's own message would quote the value, which is a secret. */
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
const faultsPerObject = 10;

/** The valid objects of the files, with their defaults. The first fault is thrown. */
export async function readManifests(files: string[]): Promise<ManifestEntry[]> {
  const { entries, faults } = await checkManifests(files);
  if (faults.length > 0) throw at(faults, 0);
  return entries;
}

/** Goes on past a fault, to the next field, object or file, so that all can be fixed at once. */
export async function checkManifests(files: string[]): Promise<{ entries: ManifestEntry[]; faults: InputError[] }> {
  const entries = new Map<string, ManifestEntry>();
  const faults: InputError[] = [];
  for (const file of files) {
    for (const { value, error } of await objectsOf(file, faults)) {
      const checked = draftOf(value);
      if ("problems" in checked) {
        faults.push(...checked.problems.slice(0, faultsPerObject).map(error));
        continue;
      }
      const { kind, metadata } = checked.value;
      const key = `${kind} ${keyString(metadata)}`;
      const message = `there is already a ${kind} named ${metadata.name}`;
      if (entries.has(key)) faults.push(error({ path: ["metadata", "name"], message }));
      else entries.set(key, { file, error, draft: checked.value });
    }
  }
  return { entries: [...entries.values()], faults };
}

async function objectsOf(file: string, faults: InputError[]): Promise<SourceObject[]> {
  try {
    const objects = await readObjects(file);
    if (objects.length === 0) faults.push(new InputError(`${file} holds no resources`));
    return objects;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    faults.push(error);
    return [];
  }
}

function draftOf(value: unknown): { value: ManifestEntry["draft"] } | { problems: FieldError[] } {
  if (!isRecord(value)) {
    return { problems: [{ path: [], message: "expected a resource, with apiVersion, kind, metadata and spec" }] };
  }
  const { kind } = value;
  if (!isResourceKind(kind) && kind !== "Secret" && kind !== "ConfigMap") {
    const found = typeof kind === "string" ? `, not ${kind.slice(0, 60)}` : "";
    const message = `must be one of ${Object.keys(resourceDefinitions).join(", ")}, Secret, ConfigMap${found}`;
    return { problems: [{ path: ["kind"], message }] };
  }
  const checked = checkSchema<unknown>(isResourceKind(kind) ? resourceSchema(kind) : coreSchemas[kind], value);
  if ("problems" in checked) return checked;
  const draft = checked.value as ManifestEntry["draft"];
  if (isResourceKind(kind) && resourceDefinitions[kind].scope === "Cluster") delete draft.metadata.namespace;
  return { value: draft };
}
