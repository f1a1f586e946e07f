import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import { describe, expect, it, onTestFinished } from "vitest";
import { createReward } from "../../../src/rl/train/job/reward.js";
import { grpoAdvantages, promptOrder } from "../../../src/rl/train/job/rollout-collector.js";
import { type Clock, systemClock } from "../../../src/support/clock.js";
import { range } from "../../../src/support/collections.js";
import { InputError } from "../../../src/support/errors.js";

const hasty: Clock = { now: systemClock.now, after: (_, callback) => systemClock.after(0, callback) };
const options = { clock: hasty, signal: new AbortController().signal, token: "secret" };
const row = { where: "sums.jsonl line 3", input: { prompt: "6 × 7" }, columns: { answer: 42 } };
const samples = (...texts: string[]) => texts.map((text) => ({ text, finish_reason: "stop", token_ids: [1] }));

async function endpoint(...replies: [status: number, body: string][]) {
  const requests: unknown[] = [];
  const server = createServer(async (request, response) => {
    const [status, body] = replies[Math.min(requests.length, replies.length - 1)];
    requests.push({ authorization: request.headers.authorization, body: await json(request) });
    response.writeHead(status).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/score`;
  return { requests, reward: createReward({ http: { url, timeout: "60s" } }, options) };
}

describe("rewards", () => {
  it("match exactly, apart from white space around the sample", async () => {
    const reward = createReward({ exactMatch: { field: "answer" } }, options);
    expect(await reward.score(row, samples(" 42\n", "420", ""))).toEqual([1, 0, 0]);
    expect(() => reward.check({ ...row, columns: {} })).toThrow(
      'sums.jsonl line 3: "answer", which the reward compares with, is missing',
    );
  });

  it("take a pattern's last match, and compare its group with a field if one is named", async () => {
    const texts = samples("#### 41, no: #### 42", "#### 42, no: #### 41", "42");
    expect(
      await createReward({ pattern: { regex: "#### (\\d+)", field: "answer" } }, options).score(row, texts),
    ).toEqual([1, 0, 0]);
    expect(await createReward({ pattern: { regex: "####" } }, options).score(row, texts)).toEqual([1, 1, 0]);
    expect(() => createReward({ pattern: { regex: "(" } }, options)).toThrow("reward.pattern.regex is not valid");
  });

  it("come from an endpoint, which is asked again after a passing fault", async () => {
    const { reward, requests } = await endpoint([503, "busy"], [200, '{"rewards": [0.5, -1]}']);
    expect(await reward.score(row, samples("a", "b"))).toEqual([0.5, -1]);
    const body = { prompt: "6 × 7", columns: { answer: 42 }, samples: samples("a", "b") };
    expect(requests).toEqual(range(2).map(() => ({ authorization: "Bearer secret", body })));
  });

  it.each<[number, string]>([
    [200, '{"rewards": [1]}'],
    [200, "<html>"],
    [404, "no"],
  ])("refuse an answer of %i %s for good", async (...reply) => {
    const { reward, requests } = await endpoint(reply);
    await expect(reward.score(row, samples("a", "b"))).rejects.toThrow(InputError);
    expect(requests).toHaveLength(1);
  });

  it("give up on an endpoint that stays down", async () => {
    const { reward } = await endpoint([500, "broken"]);
    await expect(reward.score(row, samples("a"))).rejects.toThrow('failed 5 times: status 500 and "broken"');
  });
});

it("measures advantages in a group's standard deviations, and finds none among equal rewards", () => {
  expect(grpoAdvantages([1, 0, 0, 0])).toEqual([1.5, -0.5, -0.5, -0.5].map((value) => expect.closeTo(value, 4)));
  expect(grpoAdvantages([0.1, 0.1, 0.1])).toEqual([0, 0, 0]);
});

it("draws every prompt once in each pass, in an order that a resumed job finds again", () => {
  const draws = range(20).map(promptOrder(10, 7));
  for (const pass of [draws.slice(0, 10), draws.slice(10)]) expect([...pass].sort()).toEqual(range(10));
  expect(draws.slice(0, 10)).not.toEqual(draws.slice(10));
  expect(promptOrder(10, 7)(13)).toBe(draws[13]);
});
