import { describe, expect, it } from "vitest";
import { range } from "../../src/support/collections.js";
import { arrange, type FakeAgent } from "../support/fake-agent.js";
import { openRouter } from "./router-harness.js";

const tiers = [{ name: "interactive", timePerTokenMs: 25 }, { name: "batch" }];
const [urgent, batch] = [{ tier: 0 }, { tier: 1 }];
const loads = (agents: FakeAgent[]) => agents.map(({ sequences }) => sequences.length);

describe("routing", () => {
  it("evens out sequences, counting other gateways' work", async () => {
    const { agent, submit, pass } = openRouter();
    const agents = range(3).map((node) => agent({ node }));
    agents[0].sequences = range(4).map((sample) => ({ generation: { id: "other:1" } as never, sample, length: 0 }));
    arrange(agents, "ep");
    await pass();
    for (const _ of range(7)) submit({ n: 2 });
    await pass();
    expect(loads(agents)).toEqual([6, 6, 6]);
  });

  it("gives `tp` units to a tier with a goal, and shares them again once it has gone quiet", async () => {
    const { agent, submit, pass } = openRouter({ tiers });
    const agents = [agent({ unit: 0, layout: "ep" }), agent({ unit: 1, layout: "tp" })];
    await pass(250);
    for (const tier of [urgent, urgent, urgent, batch, batch, batch, batch, batch]) submit(tier);
    await pass();
    expect(agents.map(({ received }) => received.map(({ priority }) => priority).join(""))).toEqual(["11111", "000"]);
    agents[1].step(8);
    await pass(11_000);
    submit(batch);
    await pass();
    expect(loads(agents)).toEqual([5, 1]);
  });

  it("sends a long request to the agent that can hold it", async () => {
    const { agent, submit, pass } = openRouter();
    const agents = [agent({ unit: 0, maxSequenceTokens: 50 }), agent({ unit: 1 })];
    await pass(250);
    for (const _ of range(2)) submit({ maxTokens: 100 });
    await pass();
    expect(loads(agents)).toEqual([0, 2]);
  });

  it.each([
    ["ep", 0],
    ["tp", 1],
  ] as const)("in %s, a node whose peer has failed gets %i requests", async (layout, count) => {
    const { agent, submit, pass } = openRouter();
    const agents = range(2).map((node) => agent({ node }));
    arrange(agents, layout);
    agents[1].become({ phase: "failed" });
    await pass();
    submit();
    await pass(4000);
    expect(loads(agents)).toEqual([count, 0]);
  });
});

describe("holding", () => {
  it("reports the first request at once, and spreads what waited over the unit that wakes", async () => {
    const { agent, submit, pass, reports } = openRouter({ tiers });
    for (const _ of range(4)) submit({ ...batch, n: 2 });
    await pass();
    expect(reports).toMatchObject([{ tiers: [{ queued: 0 }, { tier: "batch", queued: 2 }] }]);
    await pass(120_000);
    const agents = range(2).map((node) => agent({ node }));
    arrange(agents, "tp");
    await pass(250);
    expect(loads(agents)).toEqual([4, 4]);
    expect(reports.at(-1)?.tiers[1]).toMatchObject({ queued: 0, active: { 0: 8 } });
  });

  it("keeps new work back while any member commits a switch", async () => {
    const { agent, submit, pass } = openRouter();
    const agents = range(2).map((node) => agent({ node }));
    arrange(agents, "ep");
    agents[1].become({ switch: { epoch: 2, phase: "committing" } });
    await pass();
    for (const _ of range(2)) submit();
    await pass(30_000);
    expect(loads(agents)).toEqual([0, 0]);
    agents[1].become({ switch: { epoch: 2, phase: "aborted" } });
    await pass();
    expect(loads(agents)).toEqual([1, 1]);
  });

  it("ends in a 503 after the limit", async () => {
    const { submit, pass, reports } = openRouter({ limits: { holdMs: 5000 } });
    const { errors } = submit();
    await pass(4000);
    expect(errors).toEqual([]);
    await pass(1500);
    expect(errors).toMatchObject([{ status: 503, message: "no unit was serving for 5 s" }]);
    expect(reports.at(-1)?.tiers[0].queued).toBe(0);
  });
});

describe("tiers", () => {
  it("lets urgent work past a full agent and a full queue, and sends the rest as room comes", async () => {
    const limits = { sequencesPerAgent: 2, queuedSequences: 2 };
    const { agent, router, submit, pass, reports } = openRouter({ tiers, limits });
    const only = agent();
    await pass(250);
    for (const _ of range(4)) submit(batch);
    expect(() => router.admit(1, 1)).toThrow('2 sequences already wait in tier "batch"');
    router.admit(0, 1);
    submit(urgent);
    await pass();
    expect(reports.at(-1)?.tiers.map(({ active }) => active)).toEqual([{ 0: 1 }, { 0: 2 }]);
    only.step(8);
    await pass();
    expect(only.received.map(({ priority }) => priority)).toEqual([1, 1, 0, 1, 1]);
  });

  it("gets the last tier through an engine that urgent traffic keeps full", async () => {
    const { agent, submit, pass } = openRouter({ tiers });
    const only = agent({ stepMs: 100 });
    only.schedules = ({ generation }) => generation.priority === 0;
    submit({ ...urgent, maxTokens: 10_000 });
    const requests = range(3).map(() => submit(batch));
    await pass(15_000);
    for (const { tokens, undisturbed } of requests) expect(tokens).toEqual(undisturbed);
  });

  it("reports each tier's rates and latencies", async () => {
    const { agent, submit, pass, reports } = openRouter({ tiers });
    const only = agent();
    await pass(250);
    submit({ ...urgent, n: 5, maxTokens: 3 });
    for (const ms of [300, 20, 20]) {
      await pass(ms);
      only.step();
    }
    await pass(250);
    expect(reports.at(-1)?.tiers[0]).toEqual({
      ...{ tier: "interactive", queued: 0, active: {}, arrivalsPerSecond: 1, meanPromptTokens: 2 },
      ...{ meanOutputTokens: 3, timeToFirstTokenMs: 300, timePerTokenMs: 20 },
    });
    await pass(7000);
    expect(reports.at(-1)?.tiers[0]).toEqual({ tier: "interactive", queued: 0, active: {}, arrivalsPerSecond: 0 });
  });
});
