import fc from "fast-check";
import { expect, it } from "vitest";
import { PrometheusPage } from "../../src/agent/drivers/adapters/prometheus.js";
import { durationMs, durationSchema, quantityValue, sizeSchema } from "../../src/api/fields.js";
import { CommandReader } from "../../src/distributed/bus/broker.js";
import { fragment, Reassembler } from "../../src/distributed/bus/fragments.js";
import { HttpError } from "../../src/gateway/errors.js";
import { type BodyKind, processBody } from "../../src/gateway/input-processor.js";
import { parseSnapshot } from "../../src/gateway/journal/journal.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import { gatewayConfigSchema } from "../../src/protocol/gateway-config.js";
import { parseCount } from "../../src/support/format.js";
import { modelFolder, service } from "../gateway/harness.js";
import { damagedText, damagedValue, seeded } from "./damage.js";

const sampling = { n: 2, temperature: 1, top_k: 5, stop: ["a"], stop_token_ids: [1], logit_bias: { 5: 1 } };
const earlier = [{ token_ids: [1], logprobs: [-1], weight_version: "0" }];
const messages = [{ role: "user", content: [{ type: "text", text: "a" }] }];

it.each<[BodyKind, object]>([
  ["completion", { prompt: ["a", [1, 2]], max_tokens: 4, seed: 1, echo: true, sample_indices: [0, 3], ...sampling }],
  ["completion", { prompt: [1], max_tokens: 4, logprobs: 0, continue_from: [earlier], stream_options: {} }],
  ["chat", { messages, chat_template_kwargs: { think: true }, tools: [{}], tool_choice: "none", ...sampling }],
  ["generate", { input_ids: [[1], [2]], rid: "r", sampling_params: { max_new_tokens: 4, ...sampling } }],
  ["tokenize", { messages, prompt: "a" }],
  ["detokenize", { tokens: [1, 2] }],
])("a damaged %s request gets a 400, or is within the model's limits (%#)", async (kind, valid) => {
  const config = gatewayConfigSchema.parse({ service, modelPath: modelFolder() });
  const model = await loadTextModel(config.modelPath);
  const read = (text: string) => processBody({ kind, bytes: Buffer.from(text) }, model, config);
  read(JSON.stringify(valid));
  const bodies = fc.oneof(
    damagedValue(valid).map((body) => JSON.stringify(body)),
    damagedText(JSON.stringify(valid)),
  );
  const property = fc.property(bodies, (body) => {
    let reading: ReturnType<typeof read>;
    try {
      reading = read(body);
    } catch (error) {
      if (!(error instanceof HttpError)) throw error;
      return error.status === 400;
    }
    expect(structuredClone(reading)).toEqual(reading);
    if (!("plan" in reading)) return true;
    const { request, resolved: plan } = reading;
    const isToken = (id: number) => Number.isInteger(id) && id >= 0 && id < model.vocabSize;
    const fits = (prompt: number[]) =>
      prompt.length > 0 && prompt.length < model.contextLength && prompt.every(isToken);
    return request.prompts.every(fits) && request.prompts.length * plan.sampleIndices.length <= 1024;
  });
  fc.assert(property, seeded);
});

it("a damaged journal entry is refused, or has a logprob for each whole token id", () => {
  const read = (piece: unknown) =>
    parseSnapshot(new Map(Object.entries({ fingerprint: "f", seed: "1", "0.0@0": JSON.stringify(piece) })))?.chunks.get(
      "0.0",
    );
  const valid = { offset: 0, tokenIds: [4, 5], logprobs: [-1, -Infinity], weightVersion: "0", finishReason: "stop" };
  expect(read(valid)).toEqual([valid]);
  const property = fc.property(damagedValue(valid), (damaged) => {
    try {
      const [{ offset, tokenIds, logprobs }] = read(damaged) ?? [];
      return [offset, ...tokenIds].every(Number.isInteger) && logprobs.length === tokenIds.length;
    } catch (error) {
      return error.name === "ZodError";
    }
  });
  fc.assert(property, seeded);
});

it("a count is read as any locale groups it, and a damaged one is whole or refused", () => {
  const locales = fc.constantFrom("en-US", "de-DE", "fr-FR");
  fc.assert(
    fc.property(fc.maxSafeNat(), locales, (count, locale) => parseCount(count.toLocaleString(locale)) === count),
    seeded,
  );
  const isSound = (count = 0) => Number.isSafeInteger(count) && count >= 0;
  fc.assert(
    fc.property(damagedText("1,200.00"), (text) => isSound(parseCount(text))),
    seeded,
  );
});

it("a damaged NATS stream is refused in the server's words, or has no payload past the limit", () => {
  const valid = 'CONNECT {"auth_token":"t"}\r\nSUB a.* 1\r\nPUB a.b 5\r\nhello\r\nUNSUB 1\r\nPING\r\n';
  const property = fc.property(damagedText(valid), (text) => {
    try {
      return [...new CommandReader(8).read(Buffer.from(text))].every(
        (one) => one.verb !== "PUB" || one.payload.length <= 8,
      );
    } catch (error) {
      return /^(Unknown Protocol Operation|Maximum Payload Violation)$/.test(error.message);
    }
  });
  fc.assert(property, seeded);
});

it("pieces that are repeated, reordered or cut short give their message whole or not at all", () => {
  const message = Buffer.from(JSON.stringify("0123456789".repeat(3)));
  const pieces = fragment(message, 28);
  const arrivals = fc.array(
    fc.tuple(fc.constantFrom(...pieces), fc.option(fc.integer({ min: 1, max: 28 }), { nil: undefined, freq: 2 })),
  );
  const property = fc.property(arrivals, (received) => {
    const joiner = new Reassembler();
    return received.every(([piece, length]) => joiner.add(piece.subarray(0, length))?.equals(message) ?? true);
  });
  fc.assert(property, seeded);
});

it("an engine's metric is found whatever its labels hold", () => {
  const label = fc.string({ unit: fc.constantFrom(...'a{}=,"\\\n 1') });
  const property = fc.property(label, fc.double({ noNaN: true, noDefaultInfinity: true, min: 0 }), (model, value) => {
    const page = `# HELP load\nload_total 1\nload{model=${JSON.stringify(model)},rank="3"} ${value} 1700000000\n`;
    expect(new PrometheusPage(page).series("load")).toMatchObject([{ labels: { rank: "3" }, value }]);
  });
  fc.assert(property, seeded);
});

it("a duration or a size that its schema takes has a value", () => {
  const durations = fc.property(
    damagedText("1h30m1.5s20ms"),
    (text) => !durationSchema.safeParse(text).success || durationMs(text) >= 0,
  );
  const sizes = fc.property(
    damagedText("80.5Gi"),
    (text) => !sizeSchema.safeParse(text).success || quantityValue(text) >= 1e6,
  );
  const parts = fc.property(fc.nat(99), fc.nat(99), fc.nat(999), (minutes, seconds, ms) => {
    expect(durationMs(`${minutes}m${seconds}s${ms}ms`)).toBe(60_000 * minutes + 1000 * seconds + ms);
  });
  for (const property of [durations, sizes, parts]) fc.assert(property, seeded);
});
