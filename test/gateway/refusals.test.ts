import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { describe, expect, it, onTestFinished } from "vitest";
import { readKeys } from "../../src/protocol/gateway-config.js";
import { listen } from "../../src/support/http.js";
import { contextLength } from "./byte-model.js";
import { openGateway, openService } from "./harness.js";

const user = (content: unknown) => [{ role: "user", content }];

async function errorOf(pending: Promise<Response>) {
  const response = await pending;
  const { error } = await response.json();
  expect(Object.keys(error)).toEqual(["message", "type", "param", "code"]);
  return { status: response.status, ...error };
}

describe("a bad request gets a 400 that names the parameter", () => {
  it.each([
    [{ prompt: undefined }, "prompt", /prompt is required/],
    [{ prompt: "" }, "prompt", /no tokens/],
    [{ prompt: [] }, "prompt", /no tokens/],
    [{ prompt: [1, "a"] }, "prompt", /text, token ids/],
    [{ prompt: [258] }, "prompt", /258 is not a token id.*0 to 257/],
    [{ prompt: [1.5] }, "prompt", /1.5 is not a token id/],
    [{ prompt: Array(contextLength).fill(1) }, "prompt", /16384 tokens, and the context length is 16384/],
    [{ prompt: "x".repeat(2 ** 21) }, "prompt", /2097152 characters/],
    [{ max_tokens: contextLength }, "max_tokens", /at most 16383/],
    [{ max_tokens: 0 }, "max_tokens", />=1/],
    [{ min_tokens: 17 }, "min_tokens", /more than max_tokens/],
    [{ n: 1e9 }, "n", /1024 sequences/],
    [{ n: 3, sample_indices: [1] }, "n", /1 entries/],
    [{ sample_indices: [1, 1] }, "sample_indices", /twice/],
    [{ temperature: "hot" }, "temperature", /expected number/],
    [{ top_p: 0 }, "top_p", />0/],
    [{ stop: [""] }, "stop", /empty/],
    [{ logprobs: 21 }, "logprobs", /<=20/],
    [{ logit_bias: { word: 1 } }, "logit_bias", /"word" is not a token id/],
    [{ logit_bias: { 999: 1 } }, "logit_bias", /999 is not a token id/],
    [{ service_tier: "gold" }, "service_tier", /has default/],
    [{ best_of: 2 }, "best_of", /only 1/],
    [{ suffix: "x" }, "suffix", /only ""/],
    [{ echo: true, logprobs: 0 }, "echo", /not supported/],
    [{ guided_regex: "a+" }, "guided_regex", /not supported/],
  ])("completion %#: $1", async (fields, param, message) => {
    const { post } = await openGateway();
    const error = await errorOf(post("/v1/completions", { prompt: "x", ...fields }));
    expect(error).toMatchObject({ status: 400, type: "invalid_request_error", param });
    expect(error.message).toMatch(message);
  });

  it.each([
    [{ messages: [] }, "messages", />=1/],
    [{ messages: user([{ type: "image_url", image_url: {} }]) }, "messages", /messages\[0\].content\[0\].*"text"/],
    [{ messages: [{ role: "alien", content: "" }] }, "messages", /no such role/],
    [{ tools: [{ type: "function" }] }, "tools", /not parsed/],
    [{ response_format: { type: "json_object" } }, "response_format", /only "text"/],
    [{ top_logprobs: 2 }, "top_logprobs", /needs logprobs/],
  ])("chat %#: $1", async (fields, param, message) => {
    const { post } = await openGateway();
    const error = await errorOf(post("/v1/chat/completions", { messages: user("hi"), ...fields }));
    expect(error).toMatchObject({ status: 400, param, message: expect.stringMatching(message) });
  });
});

it("takes unsupported parameters at the values that change nothing", async () => {
  const { post } = await openService();
  const neutral = { best_of: 1, suffix: null, user: "u", response_format: { type: "text" }, guided_regex: null };
  expect((await post("/v1/completions", { prompt: "x", service_tier: "auto", ...neutral })).status).toBe(200);
});

it("answers every other fault in the same shape", async () => {
  const { post, url } = await openGateway({ config: { limits: { bodyBytes: 1000 } } });
  expect(await errorOf(post("/v1/completions", "{"))).toMatchObject({ status: 400, code: "invalid_request" });
  expect(await errorOf(post("/v1/completions", "[]"))).toMatchObject({ status: 400 });
  expect(await errorOf(post("/v1/completions", { prompt: "x".repeat(1000) }))).toMatchObject({ status: 413 });
  expect(await errorOf(post("/v1/completions", { prompt: "x", model: "y" }))).toMatchObject({ status: 404 });
  expect(await errorOf(post("/v1/embeddings", {}))).toMatchObject({ status: 404, code: "unknown_route" });
  expect(await errorOf(fetch(`${url}/v1/models/%E0`))).toMatchObject({ status: 400 });
  const form = await errorOf(fetch(`${url}/v1/completions`, { method: "POST", body: '{"prompt": "x"}' }));
  expect(form.message).toMatch(/Content-Type: application\/json/);
});

it.each([false, true])("gives what the engine cannot take a 400 (stream: %s)", async (stream) => {
  const { post, addAgent } = await openGateway();
  const agent = await addAgent({ maxSequenceTokens: 20 });
  const tooLong = await errorOf(post("/v1/completions", { prompt: ["x", "y".repeat(20), "z"], stream }));
  expect(tooLong).toMatchObject({ status: 400, message: expect.stringMatching(/engine's capacity is 20/) });
  expect(agent.sequences).toEqual([]);

  agent.refusal = { retry: false, message: "no min_p here" };
  const refused = await errorOf(post("/v1/completions", { prompt: "x", stream }));
  expect(refused).toMatchObject({ status: 400, message: "no min_p here" });
});

describe("keys", () => {
  it.each([
    [{ api: [], control: [] }, undefined, 200, 200],
    [{ api: ["a1", "a2"], control: ["c"] }, undefined, 401, 401],
    [{ api: ["a1", "a2"], control: ["c"] }, "wrong", 401, 401],
    [{ api: ["a1", "a2"], control: ["c"] }, "a2", 200, 403],
    [{ api: ["a1", "a2"], control: ["c"] }, "c", 200, 200],
    [{ api: ["a1"], control: [] }, "a1", 200, 403],
    [{ api: [], control: ["c"] }, undefined, 200, 401],
  ])("with %j, key %s gets %i from the API and %i from control routes", async (keys, key, api, control) => {
    const { post, url } = await openService({ keys });
    const headers: Record<string, string> = key ? { Authorization: `Bearer ${key}` } : {};
    for (const path of ["/v1/completions", "/tokenize"]) {
      expect((await post(path, { prompt: "x" }, { headers })).status).toBe(api);
    }
    expect((await fetch(`${url}/v1/models`, { headers })).status).toBe(api);
    expect((await post("/abort_requests", {}, { headers })).status).toBe(control);
    for (const path of ["/healthz", "/readyz", "/metrics"]) expect((await fetch(url + path)).status).toBe(200);
  });

  it("are read from a list, and a blank one is not taken for none", () => {
    expect(readKeys({ KEYS: "one, two\nthree\n" }, "KEYS")).toEqual(["one", "two", "three"]);
    expect(readKeys({}, "KEYS")).toEqual([]);
    expect(() => readKeys({ KEYS: "\n" }, "KEYS")).toThrow("KEYS is set, but holds no key");
  });
});

it("passes /apis/ on to local mode unchanged, and says when that is down", async () => {
  const local = createServer(async (request, response) => {
    const { method, url, headers } = request;
    response.writeHead(201).end(JSON.stringify({ method, url, host: headers.host, body: await text(request) }));
  });
  onTestFinished(() => void local.close());
  const localApiUrl = `http://127.0.0.1:${await listen(local, "127.0.0.1", 0)}`;
  const { post, port } = await openGateway({ config: { localApiUrl } });
  const response = await post("/apis/x?y=1", "not json");
  expect(response.status).toBe(201);
  expect(await response.json()).toEqual({
    method: "POST",
    url: "/apis/x?y=1",
    host: `127.0.0.1:${port}`,
    body: "not json",
  });
  await new Promise((resolve) => local.close(resolve));
  expect(await errorOf(post("/apis/x", {}))).toMatchObject({ status: 502 });
});
