import { createHash } from "node:crypto";
import { type Definition, group, version } from "../api/meta.js";
import { type Structural, structural } from "./structural.js";

/** Tells the operator whether the cluster's CRDs are the ones that it was built with. */
export const digestAnnotation = `${group}/schema-digest`;

export interface Crd {
  apiVersion: string;
  kind: string;
  metadata: { name: string; annotations?: Record<string, string> };
  spec: object;
}

export function schemaOf({ kind, description, spec, status, rootRules }: Definition): Structural {
  return {
    description,
    type: "object",
    required: ["spec"],
    properties: {
      apiVersion: { description: `${group}/${version}`, type: "string" },
      kind: { description: kind, type: "string" },
      metadata: { type: "object" },
      spec: { ...structural(spec, `${kind}.spec`), description: "What is asked for." },
      status: { ...structural(status, `${kind}.status`), description: "What the operator last saw." },
    },
    ...(rootRules.length > 0 && {
      "x-kubernetes-validations": rootRules.map(({ cel, message }) => ({ rule: cel, message })),
    }),
  };
}

export function crdOf(definition: Definition): Crd {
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
