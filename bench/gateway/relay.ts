import { createServer } from "node:http";
import { connectBus } from "../../src/distributed/bus/bus.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import type { EngineUpdate } from "../../src/protocol/engine.js";
import type { GenerationId } from "../../src/protocol/generation.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { listen } from "../../src/support/http.js";
import { directStream, readGeneration } from "./direct.js";
import { type SourceSettings, sourceMember } from "./engines.js";

// The least that any gateway must do: take tokens from NATS in a process of its own, and write them to their streams.
// It has no journal, queue, metrics or replay, and so shows what the extra hop alone costs on this machine.

const settings: SourceSettings = JSON.parse(process.env.SOURCE_SETTINGS ?? "");
const subjects = new Subjects(settings.service);
const bus = await connectBus(settings.nats);
const { tokenizer } = await loadTextModel(settings.modelPath);
const writers = new Map<GenerationId, (update: EngineUpdate) => void>();
let serial = 0;

bus.subscribe(subjects.output("relay"), (output) => {
  for (const update of output.type === "tokens" ? output.updates : []) {
    writers.get(update.id)?.(update);
    if (update.finishReason) writers.delete(update.id);
  }
});

const server = createServer(async (request, response) => {
  const generation = await readGeneration(request, `relay:${++serial}`);
  writers.set(generation.id, directStream(response, tokenizer));
  bus.publish(subjects.generations(sourceMember.instance), generation);
});
process.on("disconnect", () => process.exit());
process.send?.(await listen(server, "127.0.0.1", 0));
