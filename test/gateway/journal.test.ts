import { Redis } from "ioredis";
import { afterAll, beforeAll, beforeEach, describe, expect, it } from "vitest";
import { servicePrefix } from "../../src/protocol/subjects.js";
import { eventually } from "../support/eventually.js";
import { fakeTokens } from "../support/fake-agent.js";
import { ManualClock } from "../support/manual-clock.js";
import { startRedis, type TestServer } from "../support/servers.js";
import { bytesOf, textOf } from "./byte-model.js";
import { holds, openGateway, service } from "./harness.js";

const ask = { prompt: bytesOf("ab"), n: 2, max_tokens: 8, logprobs: 1, return_token_ids: true };
const keyed = { headers: { "Idempotency-Key": "k" } };

let server: TestServer;
let redis: Redis;
let url: string;
beforeAll(async () => {
  // The gateway's user may touch only its own service's keys, and only with the commands that the manual lists.
  const rights = `~${servicePrefix(service)}:* +@connection +eval +hget +hset +hgetall +del +pexpire`;
  server = await startRedis({ config: `user gateway on >secret ${rights}` });
  url = server.url.replace("//", "//gateway:secret@");
  redis = new Redis(server.url, { maxRetriesPerRequest: null }).on("error", () => {});
});
beforeEach(() => redis.flushall());
afterAll(async () => {
  redis.disconnect();
  await server.stop();
});

async function storedTokens() {
  const entries = await Promise.all((await redis.keys("*")).map((key) => redis.hgetall(key)));
  const chunks = entries.flatMap(Object.entries).filter(([field]) => field.includes("@"));
  return chunks.flatMap(([, chunk]) => JSON.parse(chunk).tokenIds).length;
}
const stores = (tokens: number) => eventually(async () => expect(await storedTokens()).toBe(tokens));
const empties = () => eventually(async () => expect(await redis.keys("*")).toEqual([]));

/** An unseeded request that has three tokens of each sample. */
async function underWay(options: Parameters<typeof openGateway>[0], sending: object = keyed) {
  const gateway = await openGateway(options);
  const agent = await gateway.addAgent();
  agent.script = bytesOf("ab");
  const answer = gateway.post("/v1/completions", ask, sending);
  answer.catch(() => {});
  await holds(agent, 2);
  agent.step(3);
  const { seed } = agent.received[0].sampling;
  const expected = [0, 1].map((sample) => [97, 98, ...fakeTokens(seed, sample, 8).slice(2)]);
  const choices = expected.map((ids) => ({
    text: textOf(ids),
    token_ids: ids,
    prompt_token_ids: [97, 98],
    logprobs: { token_logprobs: ids.map((id) => -id / 100) },
  }));
  return { ...gateway, agent, answer, choices };
}

describe("in memory", () => {
  it("a request sent again takes over from the first, with its tokens and seed", async () => {
    const { post, agent, answer, choices } = await underWay({});
    const again = post("/v1/completions", ask, keyed);
    expect((await answer).status).toBe(409);
    await holds(agent, 2);
    agent.step(5);
    expect(await (await again).json()).toMatchObject({ choices, usage: { completion_tokens: 16 } });
    expect(agent.tokensMade).toBe(16);
  });

  it("a key is refused for another body, and means nothing to another caller", async () => {
    const { post, agent } = await underWay({});
    expect((await post("/v1/completions", { ...ask, temperature: 0 }, keyed)).status).toBe(422);
    post("/v1/completions", ask, { headers: { ...keyed.headers, Authorization: "Bearer other" } }).catch(() => {});
    await holds(agent, 4);
    expect(agent.received[1].samples.map(({ tokenIds }) => tokenIds)).toEqual([[], []]);
  });

  it("a stream sent with no key can be continued by its id", async () => {
    const { post, addAgent } = await openGateway();
    const agent = await addAgent();
    const opening = post("/v1/completions", { ...ask, stream: true });
    await holds(agent, 2);
    agent.step(3);
    const first = await opening;
    post("/v1/completions", ask, { headers: { "Idempotency-Key": first.headers.get("X-Request-Id") } }).catch(() => {});
    expect(await first.text()).toContain("request_superseded");
    expect(agent.received[1].samples.map(({ tokenIds }) => tokenIds.length)).toEqual([3, 3]);
  });
});

describe("in Redis", () => {
  it("an entry is versioned, has an expiry, and goes when its request ends", async () => {
    const { agent, answer } = await underWay({ redis: { url } }, {});
    await stores(6);
    const [key] = await redis.keys("*");
    expect(key).toMatch(/^moeshift\.v1\.team\.demo:journal:v1:[\w-]+$/);
    expect(await redis.pttl(key)).toBeGreaterThan(0);
    agent.step(5);
    expect((await answer).status).toBe(200);
    await empties();
  });

  it("an entry goes when its client leaves", async () => {
    const leave = new AbortController();
    await underWay({ redis: { url } }, { ...keyed, signal: leave.signal });
    await stores(6);
    leave.abort();
    await empties();
  });

  it("an idle entry is renewed", async () => {
    const clock = new ManualClock();
    await underWay({ redis: { url }, clock });
    await clock.advance(500);
    await stores(6);
    const [key] = await redis.keys("*");
    await redis.persist(key);
    await eventually(async () => {
      await clock.advance(5000);
      expect(await redis.pttl(key)).toBeGreaterThan(0);
    });
  });

  it.each(["has shut down", "still runs"])("another gateway continues a request whose own %s", async (fate) => {
    const first = await underWay({ redis: { url } });
    if (fate === "has shut down") await first.close();
    await stores(6);
    const second = await openGateway({ redis: { url } });
    const agent = await second.addAgent();
    expect((await second.post("/v1/completions", { ...ask, max_tokens: 9 }, keyed)).status).toBe(422);
    const again = second.post("/v1/completions", ask, keyed);
    await holds(agent, 2);
    first.agent.step();
    expect((await first.answer).status).toBe(fate === "still runs" ? 409 : 503);
    await holds(first.agent, 0);
    agent.step(5);
    expect(await (await again).json()).toMatchObject({ choices: first.choices });
    expect(agent.tokensMade).toBe(10);
    await empties();
  });

  it("serving goes on while Redis is down, and the journal is written again when it is back", async () => {
    const { post, agent } = await underWay({ redis: { url } });
    await stores(6);
    await server.stop();
    const short = post("/v1/completions", { prompt: "x", max_tokens: 1 }, { headers: { "Idempotency-Key": "j" } });
    await holds(agent, 3);
    agent.step();
    expect((await short).status).toBe(200);
    await server.restart();
    await stores(8);
  });

  it("serving goes on while Redis hangs", async () => {
    const { post, addAgent, metric } = await openGateway({ redis: { url } });
    await addAgent({ stepMs: 1 });
    process.kill(server.pid, "SIGSTOP");
    const { status } = await post("/v1/completions", ask, keyed).finally(() => process.kill(server.pid, "SIGCONT"));
    expect(status).toBe(200);
    expect(await metric("journal_errors_total")).toBeGreaterThan(0);
  });

  it("a URL of another kind is refused without being repeated", async () => {
    const starting = openGateway({ redis: { url: "http://user:secret@127.0.0.1" } });
    await expect(starting).rejects.toThrow(
      /^the Redis URL must look like redis:\/\/HOST:PORT or rediss:\/\/HOST:PORT$/,
    );
  });
});
