import { describe, expect, it } from "vitest";
import { type RolloutProgress, rolloutConfigSchema, rolloutProgressSubject } from "../../src/protocol/rollout.js";
import { range } from "../../src/support/collections.js";
import { configOf } from "./fake-pods.js";
import { World } from "./world.js";

const spec = {
  service: "demo",
  prompts: { path: "in.jsonl", claimName: "data" },
  output: { path: "out.jsonl", claimName: "data" },
};
const progress: RolloutProgress = {
  phase: "running",
  prompts: 4,
  samplesTotal: 8,
  samplesDone: 3,
  tokens: 90,
  seconds: 2,
};
const status = (world: World) => world.get("RolloutJob", "job").status;

async function running(more: object = {}) {
  const world = await World.serving();
  await world.apply("RolloutJob", "job", { ...spec, ...more });
  await world.until(() => expect(status(world)?.phase).toBe("Running"));
  return world;
}

async function exit(world: World, attempt: number, exitCode: number, lastWords: object | string) {
  await world.until(() => expect(world.get("Pod", `job-rollout-${attempt}`).status?.phase).toBe("Running"));
  const message = typeof lastWords === "string" ? lastWords : JSON.stringify({ ...progress, ...lastWords });
  world.kubelet.setStatus(world.get("Pod", `job-rollout-${attempt}`), {
    phase: exitCode === 0 ? "Succeeded" : "Failed",
    containerStatuses: [{ name: "rollout", restartCount: 0, state: { terminated: { exitCode, message } } }],
  });
  await world.clock.advance(50);
}

describe("a rollout job", () => {
  it("waits for its service, then runs a pod that mounts its claim once", async () => {
    const world = await World.create();
    await world.apply("RolloutJob", "job", spec);
    await world.clock.advance(2000);
    expect(status(world)).toMatchObject({ phase: "Pending", message: "there is no service demo" });
    await world.applyService();
    await world.until(() => expect(status(world)?.phase).toBe("Running"));
    const pod = world.get("Pod", "job-rollout-0");
    expect(pod.spec.volumes).toHaveLength(1);
    expect(rolloutConfigSchema.parse(configOf(pod))).toMatchObject({
      gatewayUrl: "http://demo.default.svc:8000",
      prompts: { path: "/mnt/data/in.jsonl" },
      output: { path: "/mnt/data/out.jsonl" },
    });
  });

  it("shows progress about once a second, however often it hears of it", async () => {
    const world = await running();
    const subject = rolloutProgressSubject(
      { namespace: "default", name: "demo" },
      world.get("RolloutJob", "job").metadata.uid,
    );
    world.writes.length = 0;
    for (const tokens of range(100)) {
      world.bus.publish(subject, { ...progress, tokens });
      await world.clock.advance(50);
    }
    expect(status(world)).toMatchObject({ samplesDone: 3, samplesTotal: 8 });
    expect(world.writes.length).toBeLessThanOrEqual(6);
  });

  it("takes its final progress from the runner's termination message", async () => {
    const world = await running();
    await exit(world, 0, 0, { phase: "succeeded", samplesDone: 8 });
    expect(status(world)).toMatchObject({ phase: "Succeeded", samplesDone: 8, conditions: [{ status: "True" }] });
  });

  it("fails at once on bad input", async () => {
    const world = await running();
    await exit(world, 0, 1, { phase: "failed", failure: { message: "line 3 has no prompt", permanent: true } });
    expect(status(world)).toMatchObject({ phase: "Failed", message: "line 3 has no prompt" });
  });

  it("replaces a crashed runner until backoffLimit", async () => {
    const world = await running({ backoffLimit: 1 });
    await exit(world, 0, 137, "killed");
    expect(status(world)).toMatchObject({ phase: "Running", restarts: 1 });
    await exit(world, 1, 137, "killed");
    expect(status(world)).toMatchObject({ phase: "Failed", message: "pod job-rollout-1 exited with code 137: killed" });
  });

  it("fails on a tier that the service does not have", async () => {
    const world = await World.serving({ tiers: [{ name: "fast" }, { name: "batch" }] });
    await world.apply("RolloutJob", "job", { ...spec, tier: "slow" });
    await world.clock.advance(50);
    expect(status(world)).toMatchObject({
      phase: "Failed",
      message: "service demo has no tier slow, only fast, batch",
    });
  });
});

describe("a rollout job's runner", () => {
  const runners = (world: World) => world.pods().filter(({ metadata }) => metadata.name.startsWith("job-"));

  it("is stopped while the job is suspended, at no cost to its restarts or its deadline", async () => {
    const world = await running({ deadline: "10s" });
    await world.apply("RolloutJob", "job", { ...spec, deadline: "10s", suspend: true });
    await world.clock.advance(20_000);
    expect([status(world)?.phase, runners(world)]).toEqual(["Suspended", []]);
    await world.apply("RolloutJob", "job", { ...spec, deadline: "10s" });
    await world.clock.advance(5000);
    expect([status(world)?.phase, status(world)?.restarts]).toEqual(["Running", undefined]);
  });

  it("is stopped at the deadline", async () => {
    const world = await running({ deadline: "5s" });
    await world.until(() =>
      expect(status(world)).toMatchObject({ phase: "Failed", message: "it passed its deadline of 5s" }),
    );
    expect(runners(world)).toEqual([]);
  });

  it("reads prompts from a mounted ConfigMap", async () => {
    const [pod] = runners(await running({ prompts: { configMap: { name: "sums", key: "sums.csv" } } }));
    expect(pod.spec.volumes).toContainEqual({ name: "prompts", configMap: { name: "sums" } });
    expect(configOf(pod).prompts.path).toBe("/etc/prompts/sums.csv");
  });
});

describe("a runner that is stuck terminating", () => {
  async function stuck(more: object = {}) {
    const world = await running(more);
    await world.cluster.setFinalizers(world.get("Pod", "job-rollout-0"), ["test/dead-node"]);
    await world.cluster.delete(world.get("Pod", "job-rollout-0"));
    return world;
  }

  async function isReplacedAfterAMinute(world: World) {
    await world.clock.advance(55_000);
    expect(() => world.get("Pod", "job-rollout-1")).toThrow();
    await world.until(() => expect(world.get("Pod", "job-rollout-1").status?.phase).toBe("Running"));
    expect(status(world)).toMatchObject({ phase: "Running", restarts: 1 });
  }

  it("is replaced", async () => {
    await isReplacedAfterAMinute(await stuck());
  });

  it("does not keep its job suspended", async () => {
    const world = await stuck();
    await world.apply("RolloutJob", "job", { ...spec, suspend: true });
    await world.until(() => expect(status(world)?.phase).toBe("Suspended"));
    await world.apply("RolloutJob", "job", spec);
    await isReplacedAfterAMinute(world);
  });

  it("does not hold up a new job of the same name", async () => {
    const world = await stuck();
    await world.cluster.delete(world.get("RolloutJob", "job"));
    await world.apply("RolloutJob", "job", spec);
    await world.until(() => expect(status(world)?.message).toBe("waiting for pod job-rollout-0 to go"));
    await isReplacedAfterAMinute(world);
  });
});
