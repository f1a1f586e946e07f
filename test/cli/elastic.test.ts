import OpenAI from "openai";
import { describe, expect, it } from "vitest";
import { at, range } from "../../src/support/collections.js";
import { eventually } from "../support/eventually.js";
import { fixtureFolder, loadExpected } from "../support/fixtures.js";
import { resource, run, start, writeManifest } from "./support.js";

const reference = at(loadExpected("qwen3-moe").cases, 3);

async function up(spec: object, poolSpec = {}) {
  const pool = resource("GPUPool", "local", { accelerator: "cpu", devicesPerNode: 1, maxNodes: 2, ...poolSpec });
  const service = resource("MoEService", "demo", {
    pool: "local",
    model: { path: fixtureFolder("qwen3-moe") },
    ...spec,
  });
  const command = start(["up", "-f", writeManifest([pool, service]), "--port", "0"]);
  const [url = ""] = await command.prints(/http:\/\/127\.0\.0\.1:\d+/);
  const client = new OpenAI({ baseURL: `${url}/v1`, apiKey: "none", maxRetries: 0 });
  const generate = async () => {
    const extras = { ignore_eos: true, return_token_ids: true };
    const body = { model: "demo", prompt: reference.prompt_token_ids, max_tokens: 24, temperature: 0, ...extras };
    const ids: number[] = [];
    for await (const { choices } of await client.completions.create({ ...body, stream: true })) {
      ids.push(...(choices[0] as unknown as { token_ids: number[] }).token_ids);
    }
    return ids;
  };
  const agents = () => command.pods().filter(({ role }) => role === "agent").length;
  return { url, client, generate, agents };
}

describe("a live service's size", () => {
  it("goes to zero when idle, and holds the first request while a unit wakes", async () => {
    const policy = { scaleDownDelay: "1s", cooldown: "1s" };
    const { generate, agents } = await up({ layout: "tp", units: { min: 0, max: 1 }, policy });
    await generate();
    for (const _cycle of range(2)) {
      await eventually(() => expect(agents()).toBe(0));
      expect(await generate()).toEqual(reference.token_ids);
    }
  });

  it("spreads a conversation that one node cannot hold over both, and keeps its KV between turns", async () => {
    const spec = { layout: "auto", nodesPerUnit: 2, policy: { cooldown: "1s" } };
    const { client } = await up(spec, { memoryPerDevice: "1M" });
    const turn = async (length: number) => {
      const body = { model: "demo", prompt: range(length).map((index) => 3 + (index % 97)), ignore_eos: true };
      return (await client.completions.create({ ...body, max_tokens: 8 })).usage;
    };
    expect(await turn(1400)).toMatchObject({ completion_tokens: 8, prompt_tokens_details: { cached_tokens: 0 } });
    expect(await turn(1420)).toMatchObject({ completion_tokens: 8, prompt_tokens_details: { cached_tokens: 1376 } });
  });

  it("shrinks and grows under load, and no stream loses a token", async () => {
    const { url, generate, agents } = await up({ layout: "ep", nodesPerUnit: 2 });
    let resizing = true;
    const clients = range(4).map(async () => {
      const results = [await generate()];
      while (resizing) results.push(await generate());
      return results;
    });
    for (const nodes of [1, 2]) {
      const switched = await run(["switch", "demo", "--to", "ep", "--nodes", `${nodes}`, "--server", url]);
      expect(switched).toMatchObject({ code: 0, stdout: expect.stringContaining(`→ ep on ${nodes} node`) });
      await eventually(() => expect(agents()).toBe(nodes));
    }
    resizing = false;
    for (const ids of (await Promise.all(clients)).flat()) expect(ids).toEqual(reference.token_ids);
  });
});
