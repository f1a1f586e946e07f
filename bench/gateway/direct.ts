import type { IncomingMessage, ServerResponse } from "node:http";
import { json } from "node:stream/consumers";
import { EventStream } from "../../src/gateway/response-writer.js";
import type { Tokenizer } from "../../src/model/tokenizer/tokenizer.js";
import type { EngineUpdate } from "../../src/protocol/engine.js";
import { defaultSamplingParams, type GenerationId, type GenerationRequest } from "../../src/protocol/generation.js";
import { systemClock } from "../../src/support/clock.js";

const head = JSON.stringify({
  id: `cmpl-${"0".repeat(32)}`,
  object: "text_completion",
  created: Math.floor(Date.now() / 1000),
  model: "streams",
  service_tier: "default",
}).slice(0, -1);

export async function readGeneration(request: IncomingMessage, id: GenerationId): Promise<GenerationRequest> {
  const body = (await json(request)) as { prompt: number[]; max_tokens: number; seed: number };
  const sampling = { ...defaultSamplingParams, temperature: 1, maxTokens: body.max_tokens, seed: body.seed };
  return { id, promptTokenIds: body.prompt, samples: [{ index: 0, tokenIds: [] }], sampling, priority: 0 };
}

/** The least that an engine must do to serve a stream by itself. It has the gateway's own writer and events. */
export function directStream(response: ServerResponse, tokenizer: Tokenizer): (update: EngineUpdate) => void {
  const stream = new EventStream(response, systemClock, Number.POSITIVE_INFINITY);
  const detokenizer = tokenizer.detokenizer();
  return ({ tokenIds, finishReason }) => {
    let text = "";
    for (const id of tokenIds) text += detokenizer.push(id);
    const reason = finishReason ? `"${finishReason}"` : "null";
    const choice = `"index":0,"text":${JSON.stringify(text)},"logprobs":null,"finish_reason":${reason}`;
    stream.send(`${head},"choices":[{${choice},"token_ids":[${tokenIds.join()}],"weight_version":"0"}]}`);
    if (finishReason) stream.end("[DONE]");
  };
}
