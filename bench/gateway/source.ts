import { createServer } from "node:http";
import { OutputPublisher } from "../../src/agent/output.js";
import { connectBus } from "../../src/distributed/bus/bus.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import type { EngineUpdate } from "../../src/protocol/engine.js";
import { type GenerationId, type GenerationRequest, gatewayOf } from "../../src/protocol/generation.js";
import { type AgentReport, reportIntervalMs } from "../../src/protocol/reports.js";
import { Subjects } from "../../src/protocol/subjects.js";
import type { Arrangement } from "../../src/protocol/unit.js";
import { every, systemClock } from "../../src/support/clock.js";
import { at } from "../../src/support/collections.js";
import { listen } from "../../src/support/http.js";
import type { Case } from "./cases.js";
import { directStream, readGeneration } from "./direct.js";
import { builtin, sourceMember as member, type SourceSettings, standIn } from "./engines.js";

// One engine in a process of its own. It gives the same tokens to a gateway, as an agent does, or straight to HTTP
// clients. It is sent a `Case`, starts when all of that case's streams are open, and answers with a `Timeline`.

export interface Timeline {
  startedAt: number;
  /** When the engine gave out each token, by the seed of its stream. */
  madeAt: number[][];
}

interface Stream {
  generation: GenerationRequest;
  madeAt: number[];
  write?: (update: EngineUpdate) => void;
}

const settings: SourceSettings = JSON.parse(process.env.SOURCE_SETTINGS ?? "");
const subjects = new Subjects(settings.service);
const bus = await connectBus(settings.nats);
const outbox = new OutputPublisher(bus, subjects);
const { tokenizer } = await loadTextModel(settings.modelPath);
const arrangement: Arrangement = { epoch: 1, layout: "ep", members: [member] };
const generate = settings.engine === "builtin" ? await builtin(settings, arrangement, emit) : standIn(emit);

const open = new Map<GenerationId, Stream>();
let plan: Case | undefined;
let timeline: Timeline = { startedAt: 0, madeAt: [] };
let serial = 0;

function accept(generation: GenerationRequest, write?: Stream["write"]): void {
  open.set(generation.id, { generation, madeAt: [], write });
  if (open.size !== plan?.streams) return;
  const streams = [...open.values()].sort((a, b) => a.generation.sampling.seed - b.generation.sampling.seed);
  timeline = { startedAt: systemClock.now(), madeAt: streams.map(({ madeAt }) => madeAt) };
  const generations = streams.map((stream) => stream.generation);
  generate(generations, plan);
}

function emit(updates: EngineUpdate[]): void {
  const now = systemClock.now();
  if (!open.get(at(updates, 0).id)?.write) outbox.tokens(updates, "0");
  for (const update of updates) {
    const stream = open.get(update.id);
    stream?.write?.(update);
    for (const _ of update.tokenIds) stream?.madeAt.push(now);
    if (update.finishReason) open.delete(update.id);
  }
  if (open.size === 0) setImmediate(() => process.send?.(timeline));
}

const report: AgentReport = {
  ...member,
  unit: 0,
  phase: "serving",
  draining: false,
  epoch: 1,
  arrangement,
  capabilities: { layouts: ["ep"], strategies: [], resizes: false, maxSequenceTokens: 2 ** 20, limitations: [] },
  signals: {
    ...{ running: 0, waiting: 0, contextTokens: 0, generatedTokens: 0, budgetTokens: 0, prefillTokens: 0 },
    ...{ kvTokensUsed: 0, kvTokenCapacity: {}, steps: [], switches: [] },
  },
};
every(systemClock, reportIntervalMs, () => {
  bus.publish(subjects.agentReports(0), report);
  const held = [...open].flatMap(([id, { madeAt, write }]) => (write ? [] : { id, sample: 0, tokens: madeAt.length }));
  if (held[0]) outbox.holding(gatewayOf(held[0].id), held);
});
bus.subscribe(subjects.generations(member.instance), (generation) => accept(generation));
bus.subscribe(subjects.notices, ({ type }) => {
  if (type !== "cancel") return;
  console.error("the gateway gave a stream up for lost, so this machine is too busy to measure on");
  process.exit(1);
});

const server = createServer(async (request, response) => {
  accept(await readGeneration(request, `direct:${++serial}`), directStream(response, tokenizer));
});
process.on("disconnect", () => process.exit());
process.on("message", (next: Case) => {
  plan = next;
  process.send?.("ready");
});
process.send?.(await listen(server, "127.0.0.1", 0));
