import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, it } from "vitest";

/** As in docs/internals/architecture.md, a folder may import only from the rows below its own. */
const layers = [
  ["cli", "index.ts"],
  ["operator", "gateway", "agent", "rl", "client"],
  ["controllers", "engine"],
  ["policy", "kube"],
  ["planner"],
  ["model"],
  ["distributed"],
  ["api", "kernels"],
  ["protocol"],
  ["support"],
];

const forbidden: Record<string, string[]> = {
  controllers: ["kernels", "model", "distributed"],
  engine: ["kube", "api"],
  agent: ["kube", "api"],
  gateway: ["engine", "kube"],
};

const folderOf = (path: string) => path.replace(/^src\//, "").split("/")[0];
const depthOf = (folder: string) => layers.findIndex((row) => row.includes(folder));

const files = ["src", "controllers"].flatMap((root) =>
  readdirSync(root, { recursive: true, encoding: "utf8" }).flatMap((name) =>
    name.endsWith(".ts") ? join(root, name) : [],
  ),
);

/** Imports of types count too. */
const imports = new Map(
  files.map((file) => {
    const paths = [...readFileSync(file, "utf8").matchAll(/(?:from |import\()"(\.[^"]+)\.js"/g)];
    return [file, paths.map(([, path]) => join(dirname(file), `${path}.ts`))];
  }),
);

it("folders import one way", () => {
  expect(files.filter((file) => depthOf(folderOf(file)) < 0)).toEqual([]);
  const wrong = [...imports].flatMap(([file, targets]) =>
    targets.flatMap((target) => {
      const [from, to] = [folderOf(file), folderOf(target)];
      const isAllowed = from === to || (depthOf(to) > depthOf(from) && !forbidden[from]?.includes(to));
      return isAllowed ? [] : `${file} imports ${target}`;
    }),
  );
  expect(wrong).toEqual([]);
});

it("no files import each other in a circle", () => {
  const visited = new Set<string>();
  const circlesFrom = (file: string, path: string[]): string[] => {
    if (path.includes(file)) return [[...path.slice(path.indexOf(file)), file].join(" → ")];
    if (visited.has(file)) return [];
    visited.add(file);
    return (imports.get(file) ?? []).flatMap((target) => circlesFrom(target, [...path, file]));
  };
  expect(files.flatMap((file) => circlesFrom(file, []))).toEqual([]);
});

it("no exported name means two things", () => {
  const names = files.flatMap((file) => {
    const declarations = /^export (?:abstract |async )?(?:class|interface|type|function\*?|const) (\w+)/gm;
    return [...new Set([...readFileSync(file, "utf8").matchAll(declarations)].map(([, name]) => name))];
  });
  expect(names.filter((name, index) => names.indexOf(name) !== index)).toEqual([]);
});
