import { apiVersion, type ResourceDefinition } from "../meta.js";
import { type StructuralSchema, schemaOf } from "./crd.js";

interface Field {
  path: string;
  schema: StructuralSchema;
  required: boolean;
}

function fieldsOf(schema: StructuralSchema, path: string): Field[] {
  if (schema.items) return fieldsOf(schema.items, `${path}[]`);
  return Object.entries(schema.properties ?? {}).flatMap(([name, field]) => {
    const fieldPath = path ? `${path}.${name}` : name;
    const required = schema.required?.includes(name) ?? false;
    return [{ path: fieldPath, schema: field, required }, ...fieldsOf(field, fieldPath)];
  });
}

function typeText(schema: StructuralSchema): string {
  const { type, enum: values, items, additionalProperties, format, maximum } = schema;
  if (values) return values.map((value) => `\`${value}\``).join(", ");
  if (items) return `list of ${typeText(items)}`;
  if (additionalProperties) return "map";
  if (format === "date-time") return "time";
  const { minimum = Number.MIN_SAFE_INTEGER, exclusiveMinimum } = schema;
  const least = `${exclusiveMinimum ? "above " : ""}${minimum}`;
  if (maximum !== undefined && maximum < Number.MAX_SAFE_INTEGER) return `${type}, ${least} to ${maximum}`;
  return minimum > 0 ? `${type}, from ${least}` : `${type}`;
}

function defaultText({ schema, required }: Field): string {
  if (required) return "required";
  return schema.default === undefined || schema.properties ? "" : `\`${schema.default}\``;
}

function table(header: string[], rows: string[][]): string {
  const line = (cells: string[]): string => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
  return [line(header), `|${"---|".repeat(header.length)}`, ...rows.map(line)].join("\n");
}

function rulesOf(schema: StructuralSchema, path?: string): string[] {
  const rules = [schema, schema.items].flatMap((each) => each?.["x-kubernetes-validations"] ?? []);
  return rules.map(({ message }) => `- ${path ? `\`${path}\`: ` : ""}${message}`);
}

function section(definition: ResourceDefinition): string[] {
  const root = schemaOf(definition);
  const { spec = {}, status = {} } = root.properties ?? {};
  const specFields = fieldsOf(spec, "");
  const rules = [
    ...rulesOf(root),
    ...rulesOf(spec),
    ...specFields.flatMap(({ schema, path }) => rulesOf(schema, path)),
  ];
  const scope = definition.scope === "Cluster" ? "Cluster-scoped" : "Namespaced";
  return [
    `## ${definition.kind}`,
    `${definition.description} ${scope}; short name \`${definition.shortNames.join("`, `")}\`.`,
    table(
      ["`spec`", "Type", "Default", "Meaning"],
      specFields.map((each) => [
        `\`${each.path}\``,
        typeText(each.schema),
        defaultText(each),
        `${each.schema.description}`,
      ]),
    ),
    ...(rules.length > 0 ? ["Rules checked at apply:", rules.join("\n")] : []),
    table(
      ["`status`", "Type", "Meaning"],
      fieldsOf(status, "")
        .filter(({ path }) => !path.startsWith("conditions[]"))
        .map(({ path, schema }) => [`\`${path}\``, typeText(schema), `${schema.description}`]),
    ),
  ];
}

/** The resource reference, as Markdown. */
export function renderReference(definitions: ResourceDefinition[]): string {
  const introduction =
    `Every kind is in \`${apiVersion}\`. The same manifests work on a cluster and in \`moeshift up\`, and ` +
    "`kubectl explain` shows these descriptions. A nested field is required only when its parent is given.";
  return `${["# Resources", introduction, ...definitions.flatMap(section)].join("\n\n")}\n`;
}
