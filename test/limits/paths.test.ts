import { cpSync, mkdirSync, readdirSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it } from "vitest";
import { confineModelToClaim } from "../../src/model/loader/folder.js";
import { InputError } from "../../src/support/errors.js";
import { Volume } from "../../src/support/volume.js";
import { run } from "../cli/support.js";
import { configOf } from "../controllers/fake-pods.js";
import { World } from "../controllers/world.js";
import { service } from "../gateway/harness.js";
import { createJob } from "../rl/rollout/harness.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { seeded } from "./damage.js";

const leadsOut = "leads out of its claim";

function folders() {
  const outer = realpathSync(scratchFolder());
  const [claim, outside] = [join(outer, "claim"), join(outer, "claim-2")];
  for (const folder of [join(claim, "a"), outside]) mkdirSync(folder, { recursive: true });
  return { claim, outside };
}

it("a write to any path that a volume lets through lands in the volume, where it said", async () => {
  const { claim, outside } = folders();
  const links = {
    in: "a",
    out: outside,
    up: "..",
    new: "a/new",
    "new-out": join(outside, "new"),
    round: "out/../new",
    loop: "loop",
  };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(claim, name));
  const paths = fc.array(fc.constantFrom(...Object.keys(links), "a", "..", "claim", "file"), {
    minLength: 1,
    maxLength: 3,
  });
  let writes = 0;
  const property = fc.asyncProperty(paths, async (parts) => {
    const path = join(claim, ...parts);
    const target = await new Volume(claim, "its claim").confine(path).catch((error) => error);
    if (target instanceof InputError) return;
    expect(`${target}/`.startsWith(`${claim}/`), target).toBe(true);
    try {
      writeFileSync(path, "");
    } catch {
      return;
    }
    expect(realpathSync(path)).toBe(target);
    rmSync(target);
    writes++;
  });
  await fc.assert(property, seeded);
  expect([writes > 0, readdirSync(outside)]).toEqual([true, []]);
});

it("a model may link within its claim, as the hub's cache does, but not out of it", async () => {
  const { claim, outside } = folders();
  const config = { modelPath: join(claim, "a"), claimPaths: [claim] };
  for (const folder of [claim, outside]) writeFileSync(join(folder, "blob"), "{}");
  symlinkSync("../blob", join(claim, "a/config.json"));
  symlinkSync(join(outside, "gone"), join(claim, "a/stale"));
  await confineModelToClaim(config);

  mkdirSync(join(claim, "a/shards"));
  symlinkSync(join(outside, "blob"), join(claim, "a/shards/1.safetensors"));
  writeFileSync(join(claim, "a/model.safetensors.index.json"), '{"weight_map": {"w": "shards/1.safetensors"}}');
  await expect(confineModelToClaim(config)).rejects.toThrow(leadsOut);
  await confineModelToClaim({ ...config, claimPaths: [] });
});

it.each(["agent", "gateway"])("the %s does not start on a model that leads out of its claim", async (role) => {
  const { claim, outside } = folders();
  cpSync(fixtureFolder("qwen3-moe"), outside, { recursive: true });
  symlinkSync(outside, join(claim, "model"));
  const agent = { unit: 0, node: 0, devices: 1, engine: { name: "builtin" } };
  const config = { service, modelPath: join(claim, "model"), claimPaths: [claim], ...agent };
  const ended = await run([role], { MOESHIFT_CONFIG: JSON.stringify(config) });
  expect(ended).toMatchObject({ code: 1, stderr: expect.stringContaining(leadsOut) });
});

it.each(["prompts.jsonl", "earlier.jsonl", "out", "out/samples.jsonl", "out/samples.unfinished.jsonl.part"])(
  "a rollout whose %s leads out of its claim fails for good, and touches nothing",
  async (name) => {
    const { outside } = folders();
    const { folder, create } = createJob("http://127.0.0.1:1", [{ prompt: "a" }]);
    mkdirSync(join(folder, "out"));
    rmSync(join(folder, name), { recursive: true, force: true });
    symlinkSync(name === "out" ? outside : join(outside, "file"), join(folder, name));
    const carryOver = { path: join(folder, "earlier.jsonl") };
    const { failure } = await create({ claimPaths: [folder], carryOver, stopAfterFraction: 0.5 }).run();
    expect(failure).toEqual({ permanent: true, message: expect.stringContaining(leadsOut) });
    expect(readdirSync(outside)).toEqual([]);
  },
);

it.each(["prompts", "checkpoints", "model"])("a trainer whose %s lead out of their claim fails", async (name) => {
  const { claim, outside } = folders();
  symlinkSync(outside, join(claim, name));
  const [prompts, checkpoints] = ["prompts", "checkpoints"].map((file) => ({ path: join(claim, file) }));
  const config = {
    ...{ service, job: { name: "job", uid: "1", attempt: 0 }, node: 0, nodes: 1, devices: 1 },
    ...{ modelPath: join(claim, "model"), servedModelPath: "", gatewayUrl: "http://127.0.0.1:1", claimPaths: [claim] },
    spec: { service: "demo", prompts, checkpoints, reward: { exactMatch: {} }, steps: 1 },
  };
  const ended = await run(["trainer"], {
    MOESHIFT_CONFIG: JSON.stringify(config),
    MOESHIFT_NATS_URL: "nats://127.0.0.1:1",
  });
  expect(ended).toMatchObject({ code: 1, stderr: expect.stringContaining(leadsOut) });
  expect(readdirSync(outside)).toEqual([]);
});

it("every pod is told where its claims are mounted", async () => {
  const world = await World.create(3, { accelerator: "cpu" });
  for (const node of world.cluster.list("Node")) {
    await world.cluster.updateStatus<"Node">({ ...node, status: { allocatable: { cpu: "2" } } });
  }
  await world.applyService({ model: { claimName: "data", path: "model" } });
  const [service, file] = ["demo", { claimName: "data", path: "file" }];
  await world.apply("RolloutJob", "job", { service, prompts: file, output: { ...file, claimName: "out" } });
  await world.apply("TrainingJob", "job", {
    service,
    prompts: file,
    checkpoints: file,
    reward: { exactMatch: {} },
    steps: 1,
  });
  await world.until(() => {
    const pods = [...world.pods(), world.get("Deployment", "demo-gateway").spec.template];
    const told = Object.fromEntries(pods.map((pod) => [pod.spec.containers[0].name, configOf(pod).claimPaths]));
    expect(told).toEqual({
      agent: ["/mnt/model"],
      gateway: ["/mnt/model"],
      rollout: ["/mnt/data", "/mnt/out"],
      trainer: ["/mnt/claims/data"],
    });
  });
});
