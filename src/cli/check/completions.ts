import * as http from "node:http";
import * as https from "node:https";
import { text } from "node:stream/consumers";
import { z } from "zod";
import { serverEvents } from "../../support/server-events.js";

const choiceSchema = z.object({
  token_ids: z.array(z.int()).default([]),
  logprobs: z
    .object({ token_logprobs: z.array(z.number()), top_logprobs: z.array(z.record(z.string(), z.number())).nullish() })
    .nullish(),
});

const eventSchema = z.object({
  choices: z.array(choiceSchema).default([]),
  error: z.object({ message: z.string() }).optional(),
});

export interface Completion {
  url: string;
  apiKey?: string;
  body: object;
  signal?: AbortSignal;
}

/** The choices of a streamed completion. It uses node:http, since fetch would give up during a long switch. */
export async function* streamCompletion({
  url,
  apiKey,
  body,
  signal,
}: Completion): AsyncGenerator<z.output<typeof choiceSchema>> {
  const target = new URL("/v1/completions", url);
  const headers = { "content-type": "application/json", ...(apiKey && { authorization: `Bearer ${apiKey}` }) };
  const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
    (target.protocol === "https:" ? https : http)
      .request(target, { method: "POST", headers, signal, agent: false }, resolve)
      .on("error", reject)
      .end(JSON.stringify(body));
  });
  if (response.statusCode !== 200)
    throw new Error(`HTTP ${response.statusCode}: ${(await text(response)).slice(0, 300)}`);
  for await (const event of serverEvents(response)) {
    const { choices, error } = eventSchema.parse(event);
    if (error) throw new Error(error.message);
    yield* choices;
  }
}
