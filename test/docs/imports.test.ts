import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, normalize } from "node:path";
import { expect, it } from "vitest";

/** A folder may import from its own row, and from those below it. */
const layers = [
  ["cli", "index.ts"],
  ["operator", "local", "client"],
  ["controllers", "gateway", "agent", "simulator"],
  ["view", "drivers", "train"],
  ["policy", "engine", "rollout", "kube", "crdgen", "hub"],
  ["planner", "parallel", "model"],
  ["collective"],
  ["bus", "tensor"],
  ["api"],
  ["protocol"],
  ["support"],
];

const forbidden = { controllers: ["tensor", "engine", "model"], engine: ["kube"], gateway: ["engine", "kube"] };

const folderOf = (path: string) => path.replace(/^src\//, "").split("/")[0];
const depthOf = (folder: string) => layers.findIndex((row) => row.includes(folder));

it("imports point one way, as docs/architecture.md says", () => {
  const files = ["src", "controllers"].flatMap((root) =>
    readdirSync(root, { recursive: true, encoding: "utf8" }).flatMap((name) =>
      name.endsWith(".ts") ? join(root, name) : [],
    ),
  );
  expect(files.filter((file) => depthOf(folderOf(file)) < 0)).toEqual([]);
  const wrong = files.flatMap((file) =>
    [...readFileSync(file, "utf8").matchAll(/(?:from |import\()"(\.[^"]+)"/g)].flatMap(([, target]) => {
      const [from, to] = [folderOf(file), folderOf(normalize(join(dirname(file), target)))];
      const isForbidden = forbidden[from as keyof typeof forbidden]?.includes(to);
      return depthOf(to) < depthOf(from) || isForbidden ? `${file} imports ${target}` : [];
    }),
  );
  expect(wrong).toEqual([]);
});
