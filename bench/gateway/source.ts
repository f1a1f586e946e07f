import { createServer, type ServerResponse } from "node:http";
import { connectBus } from "../../src/bus/bus.js";
import type { NatsAccess } from "../../src/protocol/bus.js";
import { type GenerationId, gatewayOf } from "../../src/protocol/generation.js";
import { type AgentReport, reportIntervalMs } from "../../src/protocol/reports.js";
import { type ServiceRef, Subjects } from "../../src/protocol/subjects.js";
import { every, sleep, systemClock } from "../../src/support/clock.js";
import { at, range } from "../../src/support/collections.js";
import { listen } from "../../src/support/listen.js";

// A stand-in for agents, in its own process. It gives the same tokens to a gateway or straight to HTTP clients.
// A token's logprob is the time at which its step ended.

export interface SourceSettings {
  nats: NatsAccess;
  service: ServiceRef;
}

export interface Run {
  streams: number;
  tokens: number;
  stepMs: number;
  /** Streams that get their tokens at the same instant, as one agent's do. */
  batch: number;
}

const { nats, service }: SourceSettings = JSON.parse(process.env.SOURCE_SETTINGS ?? "");
const subjects = new Subjects(service);
const bus = await connectBus(nats);
const member = { node: 0, instance: "source" };
const generations: GenerationId[] = [];
const responses: ServerResponse[] = [];

const report: AgentReport = {
  ...member,
  unit: 0,
  phase: "serving",
  draining: false,
  epoch: 1,
  arrangement: { epoch: 1, layout: "ep", members: [member] },
  capabilities: { layouts: ["ep"], strategies: [], resizes: false, maxSequenceTokens: 2 ** 20, limitations: [] },
  signals: {
    ...{ running: 0, waiting: 0, contextTokens: 0, generatedTokens: 0, budgetTokens: 0, prefillTokens: 0 },
    ...{ kvTokensUsed: 0, kvTokenCapacity: {}, steps: [], switches: [] },
  },
};
every(systemClock, reportIntervalMs, () => {
  bus.publish(subjects.agentReports(0), report);
  const samples = generations.map((id): [GenerationId, number, number] => [id, 0, 0]);
  if (generations[0]) bus.publish(subjects.output(gatewayOf(generations[0])), { type: "holding", samples });
});
bus.subscribe(subjects.generations(member.instance), ({ id }) => generations.push(id));

function toGateway(ids: GenerationId[], offset: number, last: boolean): void {
  const token = { sample: 0, offset, tokenIds: [100], logprobs: [systemClock.now()], weightVersion: "v1" };
  const updates = ids.map((id) => ({ id, ...token, finishReason: last ? ("length" as const) : undefined }));
  bus.publish(subjects.output(gatewayOf(at(ids, 0))), { type: "tokens", updates });
}

function toClients(clients: ServerResponse[], _offset: number, last: boolean): void {
  const logprobs = { tokens: ["d"], token_logprobs: [systemClock.now()] };
  for (const response of clients) {
    const choice = { index: 0, text: "d", logprobs, finish_reason: last ? "length" : null };
    response.write(`data: ${JSON.stringify({ object: "text_completion", choices: [choice] })}\n\n`);
    // Without this, no write would leave until the loop had ended.
    response.socket?.uncork();
    if (last) response.end();
  }
}

async function play<Stream>(
  all: Stream[],
  run: Run,
  send: (streams: Stream[], offset: number, last: boolean) => void,
): Promise<void> {
  const batches = Math.ceil(all.length / run.batch);
  const start = systemClock.now();
  for (const turn of range(run.tokens * batches)) {
    await sleep(systemClock, Math.max(0, start + (turn * run.stepMs) / batches - systemClock.now()));
    const [offset, first] = [Math.floor(turn / batches), (turn % batches) * run.batch];
    send(all.slice(first, first + run.batch), offset, offset === run.tokens - 1);
  }
}

process.on("disconnect", () => process.exit());
process.on("message", async (run: Run) => {
  while (generations.length + responses.length < run.streams) await sleep(systemClock, 10);
  if (responses.length > 0) await play(responses.splice(0), run, toClients);
  else await play(generations.splice(0), run, toGateway);
});
const server = createServer((request, response) => {
  request.resume();
  responses.push(response);
});
process.send?.(await listen(server, "127.0.0.1", 0));
