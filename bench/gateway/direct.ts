import type { ServerResponse } from "node:http";
import { EventStream } from "../../src/gateway/http/event-stream.js";
import type { Tokenizer } from "../../src/model/text/tokenizer.js";
import type { EngineUpdate } from "../../src/protocol/engine.js";
import { systemClock } from "../../src/support/clock.js";

const head = JSON.stringify({
  id: `cmpl-${"0".repeat(32)}`,
  object: "text_completion",
  created: Math.floor(Date.now() / 1000),
  model: "streams",
  service_tier: "default",
}).slice(0, -1);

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
