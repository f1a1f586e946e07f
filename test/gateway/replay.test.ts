import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { range } from "../../src/support/collections.js";
import { arrange, type FakeAgent } from "../support/fake-agent.js";
import { openRouter } from "./router-harness.js";

/** One request of two samples, three tokens into its eight. */
async function underWay() {
  const world = openRouter();
  const first = world.agent();
  await world.pass(250);
  const request = world.submit({ n: 2 });
  await world.pass();
  first.step(3);
  await world.pass();
  const finishOn = async (agent: FakeAgent) => {
    agent.step(8);
    await world.pass();
    expect(request.tokens).toEqual(request.undisturbed);
    expect(request.errors).toEqual([]);
  };
  return { ...world, first, request, finishOn };
}

describe("work is replayed from its tokens, under a new id", () => {
  it.each<[string, (agent: FakeAgent) => void, number]>([
    ["fails", (agent) => agent.become({ phase: "failed" }), 0],
    ["reloads", (agent) => agent.become({ phase: "loading" }), 0],
    ["drains", (agent) => agent.become({ draining: true }), 0],
    ["is killed", (agent) => agent.stop(), 12_000],
  ])("elsewhere when its agent %s", async (_, mishap, waitMs) => {
    const { agent, first, request, pass, finishOn } = await underWay();
    const second = agent({ unit: 1 });
    await pass(250);
    mishap(first);
    await pass(waitMs);
    expect(second.received).toMatchObject([
      { samples: request.tokens.map((tokenIds, index) => ({ index, tokenIds })) },
    ]);
    expect(second.received[0].id).not.toBe(first.received[0].id);
    first.step(2);
    await finishOn(second);
  });

  it("at once when a new pod takes the agent's slot", async () => {
    const { agent, first, pass, finishOn } = await underWay();
    first.stop();
    const replacement = agent();
    arrange([replacement], "ep", 2);
    await pass();
    await finishOn(replacement);
  });

  it("at once when the agent has reloaded between two reports", async () => {
    const { first, pass, finishOn } = await underWay();
    first.sequences = [];
    arrange([first], "ep", 2);
    await pass();
    await finishOn(first);
  });

  it.each<[string, (agent: FakeAgent) => void]>([
    ["tokens in the middle", (agent) => [agent.make(), agent.step()]],
    ["the latest tokens", (agent) => agent.make()],
    ["the last tokens", (agent) => range(5).map(() => agent.make())],
    ["the sequences themselves", (agent) => agent.sequences.pop()],
  ])("when %s are lost", async (_, lose) => {
    const { first, pass, finishOn } = await underWay();
    lose(first);
    await pass(6000);
    expect(first.received).toHaveLength(2);
    expect(first.sequences).toHaveLength(2);
    await finishOn(first);
  });

  it("without the samples that have finished", async () => {
    const { first, pass, finishOn } = await underWay();
    first.schedules = ({ sample }) => sample === 0;
    first.step(5);
    first.schedules = () => true;
    first.sequences = [];
    await pass(6000);
    expect(first.received[1].samples.map(({ index }) => index)).toEqual([1]);
    await finishOn(first);
  });

  it("but not for ever, if it brings down each engine that it reaches", async () => {
    const { first, request, pass } = await underWay();
    for (const _ of range(17)) {
      first.become({ phase: "failed" });
      first.become({ phase: "serving" });
      await pass();
    }
    expect(request.errors).toMatchObject([{ status: 503, code: "request_lost" }]);
  });
});

describe("nothing is replayed", () => {
  it("when a shrink moves the work, and the two agents' tokens come out of order and twice", async () => {
    const { agent, first, pass, finishOn } = await underWay();
    const second = agent({ node: 1 });
    const late = first.make();
    first.migrateTo(second);
    first.become({ phase: "empty", arrangement: undefined });
    second.become({ switch: { epoch: 2, phase: "committed" } });
    arrange([second], "tp", 2);
    second.step(2);
    await pass(1500);
    first.send([...late, ...late]);
    first.stop();
    await pass(30_000);
    expect(second.received).toEqual([]);
    await finishOn(second);
  });

  it("during a long commit, while no agent lists the work", async () => {
    const { first, pass, finishOn } = await underWay();
    const moving = first.sequences.splice(0);
    first.become({ switch: { epoch: 2, phase: "committing" } });
    await pass(60_000);
    first.sequences = moving;
    first.state.switch = { epoch: 2, phase: "committed" };
    arrange([first], "tp", 2);
    await pass(6000);
    expect(first.received).toHaveLength(1);
    await finishOn(first);
  });

  it("when the agent is starved for 8 s, or NATS is away for a minute", async () => {
    const { bus, first, pass, finishOn } = await underWay();
    bus.loses = () => true;
    await pass(8000);
    bus.loses = () => false;
    await pass(2000);
    bus.connected = false;
    await pass(60_000);
    bus.connected = true;
    await pass(6000);
    expect(first.received).toHaveLength(1);
    await finishOn(first);
  });
});

it("moves what a switch gave to an agent that then drains", async () => {
  const { agent, first, pass, finishOn } = await underWay();
  const second = agent({ node: 1 });
  first.migrateTo(second);
  for (const member of [first, second]) member.state.switch = { epoch: 2, phase: "committed" };
  arrange([first, second], "tp", 2);
  second.become({ draining: true });
  await pass();
  expect(second.sequences).toEqual([]);
  await finishOn(first);
});

it("asks an agent that gives work back no more than once per report", async () => {
  const { agent, submit, pass } = openRouter();
  const only = agent();
  only.refusal = { retry: true, message: "busy" };
  const request = submit();
  await pass(1000);
  expect(only.received).toHaveLength(4);
  only.refusal = undefined;
  await pass(250);
  only.step(8);
  await pass();
  expect(request.tokens).toEqual(request.undisturbed);
});

it("makes up for a lost cancel with its next lease", async () => {
  const { bus, router, first, request, pass } = await underWay();
  bus.loses = (_, message) => (message as { type?: string }).type === "cancel";
  router.cancel(request.group);
  await pass();
  expect(first.sequences).toHaveLength(2);
  await pass(1000);
  expect(first.sequences).toEqual([]);
});

it("loses and repeats no token, whichever messages are lost and whatever agents do", async () => {
  const mishaps: Record<string, (one: FakeAgent, other: FakeAgent) => void> = {
    migrate: (one, other) => one.migrateTo(other),
    forget: (one) => one.sequences.pop(),
    reorder: (one) => one.send([...one.make(), ...one.make()].reverse()),
    fail: (one) => [one.become({ phase: "failed" }), one.become({ phase: "serving" })],
    none: () => {},
  };
  const mishap = fc.constantFrom(...Object.keys(mishaps));
  const scenario = fc.asyncProperty(fc.array(mishap, { minLength: 8 }), fc.func(fc.nat(9)), async (turns, die) => {
    const { bus, agent, submit, pass, reports } = openRouter();
    const agents = range(2).map((node) => agent({ node, stepMs: 200 }));
    arrange(agents, "tp");
    let messages = 0;
    bus.loses = () => die(messages++) === 0;
    const requests = range(4).map(() => submit({ n: 2, maxTokens: 24 }));
    for (const [turn, what] of turns.entries()) {
      const [one, other] = turn % 2 ? agents : agents.toReversed();
      mishaps[what](one, other);
      await pass(700);
    }
    bus.loses = () => false;
    await pass(15_000);
    for (const { tokens, undisturbed } of requests) expect(tokens).toEqual(undisturbed);
    expect(agents.flatMap(({ sequences }) => sequences)).toEqual([]);
    expect(reports.at(-1)?.tiers.map(({ queued, active }) => [queued, active])).toEqual([[0, {}]]);
  });
  await fc.assert(scenario, { seed: 1, numRuns: 20 });
});
