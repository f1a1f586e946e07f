import { describe, expect, it } from "vitest";
import { Subjects } from "../../src/protocol/subjects.js";
import { range } from "../../src/support/collections.js";
import { openService } from "./harness.js";
import { openRouter } from "./router-harness.js";

describe("routing to a prefix", () => {
  async function twoAgents() {
    const opened = openRouter();
    const agents = [opened.agent({ unit: 0 }), opened.agent({ unit: 1 })];
    await opened.pass(250);
    return { ...opened, agents };
  }

  it("sends a later turn where the earlier one went, though that agent is busier", async () => {
    const { agents, submit, pass } = await twoAgents();
    submit({ prompt: range(300) });
    submit({ prompt: range(350) });
    submit({ prompt: range(350).reverse() });
    await pass();
    expect(agents.map(({ received }) => received.length)).toEqual([2, 1]);
  });

  it("spreads a popular prefix over the agents", async () => {
    const { agents, submit, pass } = await twoAgents();
    for (const index of range(20)) submit({ prompt: [...range(300), index] });
    await pass();
    expect(agents.map(({ received }) => received.length)).toEqual([10, 10]);
  });
});

describe("usage", () => {
  it("counts each prompt's cached tokens once, however many samples it has", async () => {
    const { client, agent } = await openService();
    agent.cachedTokens = 3;
    const { usage } = await client.completions.create({ model: "demo", prompt: ["hello", "world"], n: 3 });
    expect(usage).toMatchObject({ prompt_tokens: 10, prompt_tokens_details: { cached_tokens: 6 } });
  });
});

describe("a request that only cp has room for", () => {
  async function heldRequest(length = 150) {
    const opened = openRouter();
    const options = { maxSequenceTokens: 100, cpSequenceTokens: 200 };
    const agent = opened.agent(options);
    await opened.pass(250);
    return { ...opened, options, agent, request: opened.submit({ prompt: range(length) }) };
  }

  it("waits for the switch that the policy promises, and lets others pass", async () => {
    const { bus, agent, options, request, reports, submit, pass } = await heldRequest();
    submit();
    await pass(250);
    expect(reports.at(-1)?.tiers[0].heldForCpTokens).toBe(158);
    bus.publish(new Subjects({ namespace: "team", name: "demo" }).cpOffers, {});
    await pass(8000);
    expect([agent.received.length, request.errors]).toEqual([1, []]);
    options.maxSequenceTokens = 200;
    await pass(500);
    expect(agent.received).toHaveLength(2);
    expect(reports.at(-1)?.tiers[0].heldForCpTokens).toBeUndefined();
  });

  it("is refused when no policy answers", async () => {
    const { request, pass } = await heldRequest();
    await pass(4000);
    expect(request.errors).toMatchObject([{ status: 400 }]);
  });

  it("is refused at once when cp is too small too", async () => {
    expect((await heldRequest(250)).request.errors).toMatchObject([{ status: 400 }]);
  });
});
