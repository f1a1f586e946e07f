import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { connectBus } from "../../../src/distributed/bus/bus.js";
import { type RolloutProgress, rolloutProgressSubject } from "../../../src/protocol/rollout.js";
import { promptSeed } from "../../../src/rl/rollout/dataset.js";
import { systemClock } from "../../../src/support/clock.js";
import { range } from "../../../src/support/collections.js";
import { holds, modelFolder, service, startPod } from "../../gateway/harness.js";
import { eventually } from "../../support/eventually.js";
import { FakeAgent, fakeTokens } from "../../support/fake-agent.js";
import { freePort, startNats, startRedis, type TestServer } from "../../support/servers.js";
import { createJob } from "./harness.js";

let nats: TestServer;
let redis: TestServer;
beforeAll(async () => {
  [nats, redis] = await Promise.all([startNats(), startRedis()]);
});
afterAll(() => Promise.all([nats.stop(), redis.stop()]));

const variables = () => ({ MOESHIFT_NATS_URL: nats.url, MOESHIFT_REDIS_URL: redis.url, MOESHIFT_API_KEYS: "k1,k2" });

it("a rollout outlives a killed gateway, a NATS restart and a killed runner", async () => {
  const bus = await connectBus({ url: nats.url });
  const agent = new FakeAgent(bus, systemClock, service);
  const store = new Redis(redis.url);
  onTestFinished(async () => {
    agent.stop();
    store.disconnect();
    await bus.close();
  });
  let progress: RolloutProgress | undefined;
  bus.subscribe(rolloutProgressSubject(service, "job-1"), (message) => {
    progress = message;
  });
  const gatewayConfig = { service, modelPath: modelFolder(), port: await freePort() };
  const budgets = [2, 12, 40, 40];
  const job = createJob(
    `http://127.0.0.1:${gatewayConfig.port}`,
    budgets.map((budget) => ({ prompt: "ab", budget })),
    { prompts: { path: "", maxTokensField: "budget" } },
  );
  const runnerConfig = { ...job.config, terminationMessagePath: join(job.folder, "termination") };

  const firstGateway = startPod("gateway", gatewayConfig, variables());
  const firstRunner = startPod("rollout", runnerConfig, variables());
  await holds(agent, 8);
  agent.send(range(5).flatMap(() => agent.make()));
  await eventually(() => expect(progress).toMatchObject({ phase: "running", samplesDone: 2, tokens: 34 }));
  await eventually(async () => {
    const entries = await Promise.all((await store.keys("*")).map((key) => store.hget(key, "0.1@0")));
    expect(entries.map((piece) => JSON.parse(piece ?? "").tokenIds.length)).toEqual([5, 5, 5]);
  });

  firstGateway.child.kill("SIGKILL");
  await firstGateway.exited;
  agent.sequences = [];
  const gateway = startPod("gateway", gatewayConfig, variables());
  await holds(agent, 6);
  expect(agent.sequences.map(({ length }) => length)).toEqual(Array(6).fill(5));

  await nats.stop();
  agent.make();
  await nats.restart();
  await eventually(() => {
    if (agent.sequences.some(({ length }) => length < 12)) agent.step();
    expect(progress?.samplesDone).toBe(4);
  });

  firstRunner.child.kill("SIGKILL");
  await holds(agent, 0);
  const runner = startPod("rollout", runnerConfig, variables());
  await holds(agent, 4);
  agent.step(40);
  expect(await runner.exited).toBe(0);
  expect(job.samples().map(({ token_ids }) => token_ids)).toEqual(
    budgets.flatMap((budget, prompt) => range(2).map((sample) => fakeTokens(promptSeed(7, prompt), sample, budget))),
  );
  const last = JSON.parse(readFileSync(runnerConfig.terminationMessagePath, "utf8"));
  expect(last).toMatchObject({ phase: "succeeded", samplesDone: 8, samplesTotal: 8, tokens: 188 });
  await eventually(() => expect(progress).toEqual(last));

  gateway.child.kill("SIGTERM");
  expect(await gateway.exited).toBe(0);
  expect(await store.keys("*")).toEqual([]);
});

it("a runner that fails exits 1, and leaves the reason as its termination message", async () => {
  const job = createJob(`http://127.0.0.1:${await freePort()}`, "{oops\n");
  const terminationMessagePath = join(job.folder, "termination");
  expect(await startPod("rollout", { ...job.config, terminationMessagePath }, variables()).exited).toBe(1);
  expect(JSON.parse(readFileSync(terminationMessagePath, "utf8"))).toMatchObject({
    phase: "failed",
    failure: { permanent: true, message: expect.stringContaining("prompts.jsonl line 1") },
  });
});

it("a gateway whose port is taken exits 1, and says so", async () => {
  const pod = startPod("gateway", { service, modelPath: modelFolder(), port: nats.port }, variables());
  expect(await pod.exited).toBe(1);
  expect(pod.log).toContain(`error: cannot listen on 127.0.0.1:${nats.port}: the port is already in use`);
});
