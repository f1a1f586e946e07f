import { describe, expect, it } from "vitest";
import { trainerConfigSchema } from "../../src/api/training-job.js";
import { type TrainingProgress, trainingSubjects } from "../../src/protocol/training.js";
import { range } from "../../src/support/collections.js";
import { configOf } from "./fake-pods.js";
import { World } from "./world.js";

const spec = {
  service: "demo",
  prompts: { path: "in.jsonl", claimName: "data" },
  reward: { exactMatch: {} },
  steps: 500,
  checkpoints: { path: "run", claimName: "data" },
};
const status = (world: World) => world.get("TrainingJob", "job").status;
const trainers = (world: World) =>
  world.pods().flatMap(({ metadata: { name } }) => (name.includes("trainer") ? name : []));
const subjectsOf = (world: World) =>
  trainingSubjects({ namespace: "default", name: "demo" }, world.get("TrainingJob", "job").metadata.uid);
const progress = (attempt: number, from: number, step: number): TrainingProgress => ({
  attempt,
  step,
  history: range(step - from + 1).map((index) => ({
    step: from + index,
    reward: 0.5,
    meanTokens: 9,
    rolloutSeconds: 1,
    updateSeconds: 1,
  })),
});

/** Three nodes, of which the service takes two. */
async function running(more: object = {}) {
  const world = await World.create(3, { accelerator: "cpu" });
  for (const node of world.cluster.list("Node")) {
    await world.cluster.updateStatus<"Node">({ ...node, status: { allocatable: { cpu: "2" } } });
  }
  await world.applyService({ model: { claimName: "data", path: "model" } });
  await world.apply("TrainingJob", "job", { ...spec, ...more });
  await world.until(() => expect(status(world)?.phase).toBe("Running"));
  return world;
}

async function exit(world: World, pod: string, exitCode: number, lastWords: object | string) {
  await world.until(() => expect(world.get("Pod", pod).status?.phase).toBe("Running"));
  const message = typeof lastWords === "string" ? lastWords : JSON.stringify(lastWords);
  world.kubelet.setStatus(world.get("Pod", pod), {
    phase: exitCode === 0 ? "Succeeded" : "Failed",
    containerStatuses: [{ name: "trainer", restartCount: 0, state: { terminated: { exitCode, message } } }],
  });
  await world.clock.advance(50);
}

describe("a training job", () => {
  it("holds a node of the pool until it ends, and mounts a shared claim once", async () => {
    const world = await running();
    const pod = world.get("Pod", "job-trainer-0-0");
    expect(pod.spec.volumes).toHaveLength(1);
    expect(trainerConfigSchema.parse(configOf(pod))).toMatchObject({
      modelPath: "/mnt/claims/data/model",
      servedCheckpointsPath: "/mnt/model/run",
    });
    const pool = () => world.get("GPUPool", "gpus").status;
    await world.until(() => expect(pool()?.holders[1]).toMatchObject({ trainingJob: "job", nodes: ["node-2"] }));
    await exit(world, "job-trainer-0-0", 0, { outcome: "succeeded", progress: progress(0, 499, 500) });
    expect(status(world)).toMatchObject({ phase: "Succeeded", step: 500 });
    await world.until(() => expect(pool()?.freeNodes).toBe(1));
  });

  it("takes a node that the service gives back, after its present step, and yields it to a waiting unit", async () => {
    const world = await running({ nodes: { max: 2 } });
    const pauses: number[] = [];
    world.bus.subscribe(subjectsOf(world).pause, ({ attempt }) => pauses.push(attempt));
    await world.applyService({ model: { claimName: "data", path: "model" }, nodesPerUnit: 1 });
    await world.until(() => expect(pauses).toContain(0));
    expect(trainers(world)).toEqual(["job-trainer-0-0"]);
    await exit(world, "job-trainer-0-0", 0, { outcome: "paused", progress: progress(0, 1, 3) });
    await world.until(() => expect(trainers(world)).toEqual(["job-trainer-1-0", "job-trainer-1-1"]));

    await world.applyService({ nodesPerUnit: 1 }, "urgent");
    await world.until(() => expect(pauses).toContain(1));
    await exit(world, "job-trainer-1-0", 0, { outcome: "paused", progress: progress(1, 1, 4) });
    await world.untilReady("urgent");
    await world.until(() => expect(trainers(world)).toEqual(["job-trainer-2-0"]));
    expect(status(world)?.restarts).toBeUndefined();
  });

  it("keeps a bounded history, and forgets the steps that a crash lost", async () => {
    const world = await running();
    world.bus.publish(subjectsOf(world).progress, progress(0, 1, 150));
    await world.until(() => expect(status(world)?.step).toBe(150));
    world.bus.publish(subjectsOf(world).progress, progress(0, 140, 260));
    await world.until(() =>
      expect(status(world)?.history?.map(({ step }) => step)).toEqual(range(200).map((i) => 61 + i)),
    );
    await exit(world, "job-trainer-0-0", 137, "killed");
    await world.until(() => expect(status(world)).toMatchObject({ phase: "Running", attempt: 1, restarts: 1 }));
    world.bus.publish(subjectsOf(world).progress, progress(1, 241, 250));
    await world.until(() => expect(status(world)?.history?.at(-1)?.step).toBe(250));
  });

  it("fails at once on bad input, and after backoffLimit on anything else", async () => {
    const refused = await running();
    await exit(refused, "job-trainer-0-0", 1, { outcome: "failed", failure: { message: "line 3", permanent: true } });
    expect(status(refused)).toMatchObject({ phase: "Failed", message: "line 3" });

    const crashing = await running({ backoffLimit: 1 });
    await exit(crashing, "job-trainer-0-0", 137, "out of memory");
    await exit(crashing, "job-trainer-1-0", 137, "out of memory");
    expect(status(crashing)).toMatchObject({ phase: "Failed", message: expect.stringContaining("out of memory") });
  });

  it.each([
    [{ claimName: "other" }, "on one claim"],
    [{ every: 2 }, "checkpoints.every"],
  ])("does not start with checkpoints %j when the service reads only files", async (checkpoints, remedy) => {
    const world = await World.create(3, { accelerator: "cpu" });
    await world.applyService({ model: { claimName: "data", path: "model" }, builtin: { weights: "int8" } });
    await world.apply("TrainingJob", "job", { ...spec, checkpoints: { ...spec.checkpoints, ...checkpoints } });
    await world.until(() =>
      expect(status(world)).toMatchObject({ phase: "Failed", message: expect.stringContaining(remedy) }),
    );
  });

  it("does not take GPUs that it cannot use", async () => {
    const world = await World.serving({}, 3);
    await world.apply("TrainingJob", "job", spec);
    await world.until(() =>
      expect(status(world)).toMatchObject({ phase: "Failed", message: expect.stringContaining("spec.pool") }),
    );
  });
});
