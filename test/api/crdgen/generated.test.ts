import { readdirSync, readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { parse } from "yaml";
import { z } from "zod";
import { crdOf, structuralSchema } from "../../../src/api/crdgen/crd.js";
import { generatedFiles } from "../../../src/api/crdgen/files.js";
import { resourceDefinitions } from "../../../src/api/kinds.js";

const files = generatedFiles();

it.each(Object.keys(files))("%s is current (`npm run crds` writes it)", (path) => {
  expect(readFileSync(path, "utf8")).toBe(files[path]);
});

it("leaves no CRD of a kind that has gone", () => {
  for (const folder of ["crds", "charts/moeshift/definitions"]) {
    expect(Object.keys(files)).toEqual(expect.arrayContaining(readdirSync(folder).map((name) => `${folder}/${name}`)));
  }
});

it("keeps each CRD far below the 262,144 bytes that kubectl apply can record", () => {
  for (const definition of Object.values(resourceDefinitions)) {
    expect(JSON.stringify(crdOf(definition)).length).toBeLessThan(262_144 / 4);
  }
});

it("gives the chart the package's version", () => {
  const { version } = JSON.parse(readFileSync("package.json", "utf8"));
  expect(parse(readFileSync("charts/moeshift/Chart.yaml", "utf8"))).toMatchObject({ version, appVersion: version });
});

it("refuses a field that kubectl explain could not describe", () => {
  expect(() => structuralSchema(z.object({ size: z.int() }), "spec")).toThrow("spec.size needs a description");
});

it("refuses a field with more than one type", () => {
  const schema = z.object({ size: z.union([z.int(), z.string()]).describe("A size.") });
  expect(() => structuralSchema(schema, "spec")).toThrow("spec.size must have one plain type");
});
