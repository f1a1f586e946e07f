import { describe, expect, it } from "vitest";
import { fakeTokens } from "../support/fake-agent.js";
import { ab, bytesOf, contextLength, eos, textOf } from "./byte-model.js";
import { collect, holds, openGateway, openService } from "./harness.js";

const ask = { model: "demo", prompt: "hello", seed: 7 };

describe("/v1/completions", () => {
  it("answers with 16 tokens by default, and counts them", async () => {
    const { client } = await openService();
    expect(await client.completions.create(ask)).toMatchObject({
      id: expect.stringMatching(/^cmpl-/),
      object: "text_completion",
      model: "demo",
      choices: [{ index: 0, text: textOf(fakeTokens(7, 0, 16)), finish_reason: "length", logprobs: null }],
      usage: { prompt_tokens: 5, completion_tokens: 16, total_tokens: 21 },
    });
  });

  it.each([
    [{ include_usage: true }, [{ prompt_tokens: 5, completion_tokens: 6, total_tokens: 11 }]],
    [{ include_usage: false }, []],
    [{}, []],
  ])("with stream_options %j, sends a last usage chunk only when asked", async (stream_options, usages) => {
    const { post } = await openService();
    const response = await post("/v1/completions", { ...ask, n: 2, max_tokens: 3, stream: true, stream_options });
    const events = (await response.text()).split("\n\n").filter((event) => event.startsWith("data: "));
    expect(events.pop()).toBe("data: [DONE]");
    const chunks = events.map((event) => JSON.parse(event.slice(6)));
    expect(chunks.slice(0, 6).map(({ choices, usage }) => [choices.length, usage ?? null])).toEqual(
      Array(6).fill([1, null]),
    );
    expect(chunks.slice(6)).toMatchObject(usages.map((usage) => ({ choices: [], usage })));
  });

  it("numbers a batch's choices by prompt, then sample, with one generation per prompt", async () => {
    const { client, agent } = await openService();
    const { choices, usage } = await client.completions.create({ ...ask, prompt: ["x", "yz"], n: 2, echo: true });
    const [first, second] = [0, 1].map((sample) => textOf(fakeTokens(7, sample, 16)));
    expect(choices.map(({ text }) => text)).toEqual([`x${first}`, `x${second}`, `yz${first}`, `yz${second}`]);
    expect(choices.map(({ index }) => index)).toEqual([0, 1, 2, 3]);
    expect(usage?.prompt_tokens).toBe(3);
    expect(agent.received).toHaveLength(2);
  });

  it("gives equal prompts of an unseeded batch different noise", async () => {
    const { client } = await openService();
    const { choices } = await client.completions.create({ model: "demo", prompt: ["x", "x"] });
    expect(choices[0].text).not.toBe(choices[1].text);
  });

  it("never tokenises ids again, in either direction", async () => {
    const { client, agent } = await openService();
    agent.script = bytesOf("ab");
    const { choices } = await client.completions.create({
      ...ask,
      prompt: [bytesOf("ab"), [ab]],
      max_tokens: 2,
      return_token_ids: true,
    });
    expect(choices).toMatchObject([
      { text: "ab", prompt_token_ids: [97, 98], token_ids: [97, 98], weight_version: "v1" },
      { text: "ab", prompt_token_ids: [ab], token_ids: [97, 98] },
    ]);
  });

  it("makes only the samples that sample_indices names", async () => {
    const { client } = await openService();
    const { choices } = await client.completions.create({ ...ask, sample_indices: [3, 1] });
    expect(choices.map(({ text }) => text)).toEqual([3, 1].map((sample) => textOf(fakeTokens(7, sample, 16))));
  });

  it("gives one logprob per token, with the alternatives and offsets", async () => {
    const { client, agent } = await openService();
    agent.script = [ab, 100];
    const { choices } = await client.completions.create({ ...ask, max_tokens: 2, logprobs: 2 });
    expect(choices[0].logprobs).toEqual({
      tokens: ["ab", "d"],
      token_logprobs: [-2.56, -1],
      top_logprobs: [
        { ab: -2.56, "<end>": -3.56 },
        { d: -1, e: -2 },
      ],
      text_offset: [0, 2],
    });
  });

  it("takes sampling from the request, then from generation_config.json", async () => {
    const { client, agent } = await openService();
    await client.completions.create({ ...ask, temperature: null });
    await client.completions.create({
      ...ask,
      ...{ temperature: 0, top_p: 0.9, top_k: -1, min_p: 0.1, min_tokens: 2, max_tokens: 3, ignore_eos: true },
      ...{ presence_penalty: 1, frequency_penalty: -1, repetition_penalty: 1.1, logit_bias: { 5: -100 } },
    });
    expect(agent.received.map(({ sampling }) => sampling)).toMatchObject([
      { temperature: 0.6, topK: 20, topP: 1, stopTokenIds: [eos], logprobsMode: "raw" },
      {
        ...{ temperature: 0, topP: 0.9, topK: 0, minP: 0.1, minTokens: 2, maxTokens: 3, stopTokenIds: [] },
        ...{ presencePenalty: 1, frequencyPenalty: -1, repetitionPenalty: 1.1, logitBias: [[5, -100]] },
      },
    ]);
  });

  it("takes a 64-bit seed", async () => {
    const { post, agent } = await openService();
    expect((await post("/v1/completions", '{"prompt": "x", "seed": 9223372036854775807}')).status).toBe(200);
    expect(Number.isSafeInteger(agent.received[0].sampling.seed)).toBe(true);
  });

  it("never streams part of a character", async () => {
    const { client, agent } = await openService();
    agent.script = bytesOf("é🙂");
    const chunks = await collect(client.completions.create({ ...ask, max_tokens: 6, stream: true }));
    expect(chunks.map(({ choices }) => choices[0].text)).toEqual(["", "é", "", "", "", "🙂"]);
  });
});

describe("stopping", () => {
  it.each([
    [{ stop: "o w" }, { text: "hell", finish_reason: "stop", stop_reason: "o w" }, 7],
    [{ stop: ["world", "lo"] }, { text: "hel", stop_reason: "lo" }, 5],
    [{ stop: "o w", include_stop_str_in_output: true }, { text: "hello w" }, 7],
    [{ stop: "l", min_tokens: 5 }, { text: "hello wor" }, 10],
    [{ stop: "world!" }, { text: "hello world", finish_reason: "stop" }, 12],
    [{ stop: "low", max_tokens: 5 }, { text: "hello", finish_reason: "length" }, 5],
    [{ stop_token_ids: [32] }, { text: "hello", finish_reason: "stop", stop_reason: 32 }, 6],
    [{ ignore_eos: true, max_tokens: 13 }, { text: "hello world.", finish_reason: "length" }, 13],
    [{ ignore_eos: true, max_tokens: 13, skip_special_tokens: false }, { text: "hello world<end>." }, 13],
  ])("with %j gives the same text streamed and whole", async (parameters, choice, tokens) => {
    const { client, agent } = await openService();
    agent.script = [...bytesOf("hello world"), eos, ...bytesOf(".")];
    const whole = await client.completions.create({ ...ask, ...parameters });
    expect(whole).toMatchObject({ choices: [choice], usage: { completion_tokens: tokens } });
    const chunks = await collect(client.completions.create({ ...ask, ...parameters, stream: true }));
    expect(chunks.map(({ choices }) => choices[0].text).join("")).toBe(choice.text);
  });

  it("frees the sample that met a stop string, and lets the other go on", async () => {
    const { client, addAgent } = await openGateway();
    const agent = await addAgent();
    const stop = textOf(fakeTokens(7, 0, 4));
    const answer = client.completions.create({ ...ask, n: 2, stop }).then(({ choices }) => choices);
    await holds(agent, 2);
    agent.step(4);
    await holds(agent, 1);
    agent.step(12);
    expect(await answer).toMatchObject([{ text: "" }, { text: textOf(fakeTokens(7, 1, 16)) }]);
  });
});

describe("/v1/chat/completions", () => {
  const chat = { model: "demo", seed: 7, messages: [{ role: "user" as const, content: "hi" }] };

  it("renders content parts and template variables", async () => {
    const { client, agent } = await openService();
    const parts = ["one", "two"].map((text) => ({ type: "text" as const, text }));
    const answer = await client.chat.completions.create({
      ...chat,
      messages: [
        { role: "developer", content: "x" },
        { role: "assistant", content: null },
        { role: "user", content: parts },
      ],
      chat_template_kwargs: { think: true },
      max_completion_tokens: 4,
      return_token_ids: true,
    });
    const prompt = bytesOf("[system]x[assistant][user]one\ntwo[think][reply]");
    expect(agent.received[0].promptTokenIds).toEqual(prompt);
    expect(answer).toMatchObject({
      object: "chat.completion",
      prompt_token_ids: prompt,
      choices: [{ message: { role: "assistant", content: textOf(fakeTokens(7, 0, 4)) }, finish_reason: "length" }],
    });
  });

  it("streams what the client's own helper puts together again, logprobs included", async () => {
    const { client, agent } = await openService();
    agent.script = [100, eos];
    const stream = client.chat.completions.stream({ ...chat, n: 2, logprobs: true, top_logprobs: 1 });
    const token = { token: "d", logprob: -1, bytes: [100] };
    const content = [{ ...token, top_logprobs: [token] }, { token: "<end>" }];
    const choice = { message: { role: "assistant", content: "d" }, finish_reason: "stop", logprobs: { content } };
    expect((await stream.finalChatCompletion()).choices).toMatchObject([choice, choice]);
  });

  it.each([
    [undefined, contextLength],
    [100, 100],
  ])("without a budget, may fill the context or an engine of %s tokens", async (maxSequenceTokens, total) => {
    const { client, addAgent } = await openGateway();
    const agent = await addAgent({ stepMs: 1, maxSequenceTokens });
    agent.script = [eos];
    await client.chat.completions.create(chat);
    expect(agent.received[0].sampling.maxTokens).toBe(total - "[user]hi[reply]".length);
  });

  it("gives four distinct choices that a seed repeats on both endpoints, and no seed does not", async () => {
    const { client } = await openService();
    const common = { n: 4, max_tokens: 32, temperature: 1 };
    const viaChat = async (seed?: number) =>
      (await client.chat.completions.create({ ...chat, ...common, seed })).choices.map(
        ({ message }) => message.content,
      );
    const texts = await viaChat(7);
    expect(new Set(texts).size).toBe(4);
    expect(await viaChat(7)).toEqual(texts);
    expect((await client.completions.create({ ...ask, ...common })).choices.map(({ text }) => text)).toEqual(texts);
    expect(await viaChat()).not.toEqual(await viaChat());
  });
});

it("lists the service as its one model", async () => {
  const { client } = await openGateway();
  expect((await client.models.list()).data).toMatchObject([{ id: "demo", max_model_len: contextLength }]);
  expect(await client.models.retrieve("demo")).toMatchObject({ id: "demo", object: "model" });
  await expect(client.models.retrieve("other")).rejects.toMatchObject({ status: 404, code: "model_not_found" });
});
