import { createHash } from "node:crypto";
import { z } from "zod";
import { group, type ResourceDefinition, version } from "../meta.js";

/** Tells the operator whether the cluster's CRDs are the ones that it was built with. */
export const digestAnnotation = `${group}/schema-digest`;

export interface Crd {
  apiVersion: string;
  kind: string;
  metadata: { name: string; annotations?: Record<string, string> };
  spec: object;
}

/** The part of OpenAPI v3 that a CRD may use. */
export interface StructuralSchema {
  type?: string;
  description?: string;
  default?: unknown;
  enum?: unknown[];
  format?: string;
  minimum?: number;
  maximum?: number;
  exclusiveMinimum?: boolean;
  exclusiveMaximum?: boolean;
  minLength?: number;
  maxLength?: number;
  pattern?: string;
  required?: string[];
  properties?: Record<string, StructuralSchema>;
  additionalProperties?: StructuralSchema | boolean;
  items?: StructuralSchema;
  "x-kubernetes-preserve-unknown-fields"?: boolean;
  "x-kubernetes-validations"?: { rule: string; message: string }[];
}

export function schemaOf({ kind, description, spec, status, rootRules }: ResourceDefinition): StructuralSchema {
  return {
    description,
    type: "object",
    required: ["spec"],
    properties: {
      apiVersion: { description: `${group}/${version}`, type: "string" },
      kind: { description: kind, type: "string" },
      metadata: { type: "object" },
      spec: { ...structuralSchema(spec, `${kind}.spec`), description: "The desired state." },
      status: {
        ...structuralSchema(status, `${kind}.status`),
        description: "The state that the operator last observed.",
      },
    },
    ...(rootRules.length > 0 && {
      "x-kubernetes-validations": rootRules.map(({ cel, message }) => ({ rule: cel, message })),
    }),
  };
}

export function crdOf(definition: ResourceDefinition): Crd {
  const { kind, plural, shortNames, scope, columns, scale } = definition;
  const spec = {
    group,
    scope,
    names: {
      kind,
      listKind: `${kind}List`,
      plural,
      singular: kind.toLowerCase(),
      shortNames,
      categories: ["moeshift"],
    },
    versions: [
      {
        name: version,
        served: true,
        storage: true,
        subresources: { status: {}, scale },
        additionalPrinterColumns: columns,
        schema: { openAPIV3Schema: schemaOf(definition) },
      },
    ],
  };
  const digest = createHash("sha256").update(JSON.stringify(spec)).digest("hex").slice(0, 16);
  return {
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    metadata: { name: `${plural}.${group}`, annotations: { [digestAnnotation]: `sha256-${digest}` } },
    spec,
  };
}

const unsupported = ["anyOf", "oneOf", "allOf", "$ref", "nullable"];

/** Converts a zod schema to a CRD's structural schema. Throws at a field that has no single type or no description. */
export function structuralSchema(schema: z.ZodType, path: string): StructuralSchema {
  return convert(z.toJSONSchema(schema, { io: "input", target: "openapi-3.0" }) as StructuralSchema, path);
}

function convert(source: StructuralSchema, path: string): StructuralSchema {
  if (!source.type || unsupported.some((keyword) => keyword in source)) {
    throw new Error(`${path} must have one plain type to be part of a CRD`);
  }
  const { description, type, properties, additionalProperties, items, ...rest } = source;
  const schema: StructuralSchema = { description, type, ...rest };
  if (type === "integer") schema.format = "int64";
  if (schema["x-kubernetes-validations"]?.length === 0) delete schema["x-kubernetes-validations"];
  if (items) schema.items = convert(items, `${path}[]`);
  if (properties) {
    schema.properties = Object.fromEntries(
      Object.entries(properties).map(([name, field]) => {
        if (!field.description) throw new Error(`${path}.${name} needs a description`);
        return [name, convert(field, `${path}.${name}`)];
      }),
    );
  } else if (typeof additionalProperties === "object" && !schema["x-kubernetes-preserve-unknown-fields"]) {
    schema.additionalProperties = convert(additionalProperties, `${path}.*`);
  }
  return schema;
}
