import { z } from "zod";

/** The part of OpenAPI v3 that a CRD may use. */
export interface Structural {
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
  properties?: Record<string, Structural>;
  additionalProperties?: Structural | boolean;
  items?: Structural;
  "x-kubernetes-preserve-unknown-fields"?: boolean;
  "x-kubernetes-validations"?: { rule: string; message: string }[];
}

const unsupported = ["anyOf", "oneOf", "allOf", "$ref", "nullable"];

/** A schema as the API server wants it. Throws at a field that has no type or no description. */
export function structural(schema: z.ZodType, path: string): Structural {
  return convert(z.toJSONSchema(schema, { io: "input", target: "openapi-3.0" }) as Structural, path);
}

function convert(source: Structural, path: string): Structural {
  if (!source.type || unsupported.some((keyword) => keyword in source)) {
    throw new Error(`${path} must have one plain type to be part of a CRD`);
  }
  const { description, type, properties, additionalProperties, items, ...rest } = source;
  const schema: Structural = { description, type, ...rest };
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
