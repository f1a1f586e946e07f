import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, it } from "vitest";
import { localize } from "../../src/cli/manifest/localize.js";
import { readManifests } from "../../src/cli/manifest/manifest.js";
import { writeManifest } from "../cli/support.js";

const filesIn = (folder: string, ending: RegExp) =>
  readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((path) => ending.test(path) && !/(^|\/)(out|models)\//.test(path))
    .map((path) => join(folder, path));

const manual = filesIn("docs", /\.md$/);
const pages = ["README.md", "CONTRIBUTING.md", ...manual];
const read = (page: string) => readFileSync(page, "utf8");
const prose = (page: string) => read(page).replace(/^```.*?^```/gms, "");
const linksOf = (page: string) =>
  [...prose(page).matchAll(/(?:\]\(|src(?:set)?=")([^)"\s]+)/g)].map(([, link]) => link);

/** As GitHub makes them. */
const anchorsOf = (page: string) =>
  [...prose(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );

it.each(filesIn("examples", /\.ya?ml$/))("%s is valid", async (file) => {
  const entries = await readManifests([file]);
  expect(entries).not.toEqual([]);
  // The others need a cluster, or a model of the user's.
  if (/^examples\/(quickstart|training)\//.test(file)) localize(entries);
});

describe.each(pages)("%s", (page) => {
  it("links only to files and headings that exist", () => {
    const broken = linksOf(page).filter((link) => {
      if (/^https?:/.test(link)) return false;
      const [path, anchor] = link.split("#");
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
    });
    expect(broken).toEqual([]);
  });

  it("names only source files that exist", () => {
    const paths = [...read(page).matchAll(/`((?:src|controllers|test|bench|native|vllm-plugin)\/[\w/.-]*)`/g)];
    expect(paths.map(([, path]) => path).filter((path) => !existsSync(path))).toEqual([]);
  });

  const manifests = [...read(page).matchAll(/```yaml\n(apiVersion: .*?)```/gs)].map(([, text]) => text);
  if (manifests.length > 0) {
    it("shows valid manifests", async () => {
      for (const text of manifests) expect(await readManifests([writeManifest(text)])).not.toEqual([]);
    });
  }
});

it("the README links to every page of the manual", () => {
  const linked = linksOf("README.md").map((link) => link.split("#")[0]);
  expect(manual.filter((page) => !linked.includes(page))).toEqual([]);
});
