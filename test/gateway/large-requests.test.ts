import { expect, it, onTestFinished, vi } from "vitest";
import { InputProcessor, processBody } from "../../src/gateway/input-processor.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import { gatewayConfigSchema } from "../../src/protocol/gateway-config.js";
import { silentLogger } from "../../src/support/log.js";
import { ManualClock } from "../support/manual-clock.js";
import { bytesOf, contextLength } from "./byte-model.js";
import { holds, modelFolder, openGateway, openService, service } from "./harness.js";

const long = "xyz ".repeat(2000);
const completion = (body: object) => ({ kind: "completion" as const, bytes: Buffer.from(JSON.stringify(body)) });
const stays = () => false;

async function open(limits = {}) {
  const config = gatewayConfigSchema.parse({ service, modelPath: modelFolder(), limits });
  const model = await loadTextModel(config.modelPath);
  const clock = new ManualClock();
  const reader = new InputProcessor({ config, clock, log: silentLogger }, model);
  onTestFinished(() => reader.close());
  const readHere = (body: object) => processBody(completion(body), model, config);
  return { reader, clock, readHere, encode: vi.spyOn(model.tokenizer, "encode") };
}

it("a large request is tokenised on another thread, to the same result, and a small one does not wait for it", async () => {
  const { reader, readHere, encode } = await open();
  const large = reader.process(completion({ prompt: long }), stays);
  await reader.process(completion({ prompt: "x" }), stays);
  expect(reader.busy).toBe(true);
  const reading = await large;
  expect(encode.mock.calls.map(([text]) => text)).toEqual(["x"]);
  expect(reading).toEqual(readHere({ prompt: long }));
});

it("too many sequences are refused before any is tokenised", async () => {
  const { readHere, encode } = await open();
  expect(() => readHere({ prompt: Array(1025).fill("x") })).toThrow("may have 1024 sequences");
  expect(() => readHere({ prompt: ["x", "y"], n: 513 })).toThrow("2 prompts × 513 samples");
  expect(encode).not.toHaveBeenCalled();
});

it("a prompt far past the context is refused for the cost of its start", async () => {
  const { readHere, encode } = await open();
  expect(() => readHere({ prompt: "x".repeat(2 ** 24) })).toThrow("16777216 characters");
  expect(encode.mock.calls.map(([text]) => text).join("").length).toBeLessThanOrEqual(2 * contextLength);
});

it("large requests wait in a bounded queue, in which one whose client has left is skipped", async () => {
  const { reader } = await open({ untokenisedBytes: 2.5 * long.length });
  const turns = [stays, () => true, stays].map((hasLeft) => reader.process(completion({ prompt: long }), hasLeft));
  const statuses = await Promise.all(
    turns.map((turn) =>
      turn.then(
        () => 200,
        ({ status }) => status,
      ),
    ),
  );
  expect(statuses).toEqual([200, 499, 429]);
  expect(reader.busy).toBe(false);
});

it("a request that takes too long to read is refused, and the next gets a new thread", async () => {
  const { reader, clock, readHere } = await open();
  const refused = expect(reader.process(completion({ prompt: long }), stays)).rejects.toMatchObject({ status: 413 });
  await clock.advance(120_000);
  await refused;
  expect(await reader.process(completion({ prompt: long }), stays)).toEqual(readHere({ prompt: long }));
});

it("a request that is being read when the gateway stops is told to try again", async () => {
  const { reader } = await open();
  const refused = expect(reader.process(completion({ prompt: long }), stays)).rejects.toMatchObject({ status: 503 });
  await Promise.resolve();
  await reader.close();
  await refused;
});

it("each endpoint takes a large request, and refuses a bad one by name", async () => {
  const { post } = await openService();
  const answer = async (path: string, body: unknown) => (await post(path, body)).json();
  const messages = [{ role: "user", content: long }];
  expect((await answer("/v1/completions", { prompt: long })).usage.prompt_tokens).toBe(long.length);
  expect((await answer("/v1/chat/completions", { messages, max_tokens: 1 })).usage.completion_tokens).toBe(1);
  expect((await answer("/generate", { text: long })).meta_info.prompt_tokens).toBe(long.length);
  expect((await answer("/tokenize", { prompt: long })).tokens).toEqual(bytesOf(long));
  expect(await answer("/detokenize", { model: "demo", tokens: bytesOf(long) })).toEqual({ prompt: long });

  const deep = `{"prompt": "x", "metadata": ${"[".repeat(100_000)}${"]".repeat(100_000)}}`;
  for (const [body, message] of [
    [{ prompt: long, top_p: 2 }, "top_p"],
    [deep, "nested more than 64 levels"],
    [{ prompt: Array(300_000).fill("") }, "more than 262144 values"],
  ]) {
    expect((await answer("/v1/completions", body)).error).toMatchObject({
      type: "invalid_request_error",
      message: expect.stringContaining(message),
    });
  }
  const { error } = await answer("/abort_requests", { request_ids: ["x".repeat(2 ** 20)] });
  expect(error.message).toBe("the body is over the limit of 1048576 bytes");
});

it("a request that has outgrown the bus fails by itself when it must be replayed", async () => {
  const { post, bus, addAgent } = await openGateway();
  const lost = await addAgent();
  const [large, small] = [4, 1].map((n) => post("/v1/completions", { prompt: "x", n, max_tokens: 8 }));
  await holds(lost, 5);
  bus.loses = (_, message) => {
    if (message.promptTokenIds && message.samples.length > 1) throw new RangeError("over the limit");
    return false;
  };
  lost.become({ phase: "failed" });
  await addAgent({ unit: 1, stepMs: 1 });
  expect([(await large).status, (await small).status]).toEqual([413, 200]);
});
