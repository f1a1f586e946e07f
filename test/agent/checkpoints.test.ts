import { cpSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { CheckpointLocator } from "../../src/agent/checkpoints.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";

function volume() {
  const outer = scratchFolder();
  const root = join(outer, "volume");
  const put = (path: string, fixture = "qwen3-moe") =>
    cpSync(fixtureFolder(fixture), join(outer, path), { recursive: true });
  for (const path of ["volume/base", "volume/step-1", "volume-2/private"]) put(path);
  const checkpoints = new CheckpointLocator(join(root, "base"), root);
  return { outer, root, put, locate: (path: string) => checkpoints.locate({ serial: 1, version: "1", path }) };
}

it("finds a folder by its path within the volume, its full path, or a link that stays inside", async () => {
  const { root, locate } = volume();
  symlinkSync("step-1", join(root, "latest"));
  for (const path of ["step-1", join(root, "step-1"), "latest"])
    expect((await locate(path)).path).toMatch(/volume.step-1$/);
});

it("refuses every way out of the volume, whether or not something is there", async () => {
  const { outer, root, locate } = volume();
  const outside = join(outer, "volume-2/private");
  symlinkSync(outside, join(root, "link"));
  rmSync(join(root, "step-1/model.safetensors"));
  symlinkSync(join(outside, "model.safetensors"), join(root, "step-1/model.safetensors"));
  for (const path of [outside, "../volume-2/private", "../nothing", "link", "step-1"]) {
    await expect(locate(path)).rejects.toThrow("leads out of the model's volume");
  }
});

it("names what is wrong with a folder", async () => {
  const { put, locate } = volume();
  put("volume/other", "qwen3-moe-3kv");
  await expect(locate("other")).rejects.toThrow(/holds another model: \w+ is \d+, and the served model's is \d+/);
  await expect(locate("step-2")).rejects.toThrow("step-2 does not exist");
  await expect(locate("step-1/config.json")).rejects.toThrow("is not a readable folder");
});
