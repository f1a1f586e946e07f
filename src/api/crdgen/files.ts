import { stringify } from "yaml";
import { resourceDefinitions } from "../kinds.js";
import { crdOf } from "./crd.js";
import { renderReference } from "./reference.js";

const notice = "Generated from src/api by `npm run crds`. Do not edit.";

/** The files that are generated from the resource schemas, by their path in the checkout. */
export function generatedFiles(): Record<string, string> {
  const kinds = Object.values(resourceDefinitions);
  const files: Record<string, string> = {
    "docs/reference/resources.md": `<!-- ${notice} -->\n\n${renderReference(kinds)}`,
  };
  for (const definition of kinds) {
    // Kubernetes reads YAML 1.1, in which more words need quotes.
    const text = stringify(crdOf(definition), { version: "1.1", lineWidth: 120, aliasDuplicateObjects: false });
    // A chart can read only its own folder, so it gets a copy.
    for (const folder of ["crds", "charts/moeshift/definitions"]) {
      files[`${folder}/${definition.plural}.yaml`] = `# ${notice}\n${text}`;
    }
  }
  return files;
}
