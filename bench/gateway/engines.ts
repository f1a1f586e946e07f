import { setImmediate as nextTurn } from "node:timers/promises";
import { BuiltinEngine } from "../../src/engine/builtin.js";
import type { NatsAccess } from "../../src/protocol/bus.js";
import type { EngineUpdate } from "../../src/protocol/engine.js";
import { builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import type { GenerationRequest } from "../../src/protocol/generation.js";
import { type ServiceRef, Subjects, servicePrefix } from "../../src/protocol/subjects.js";
import type { Arrangement } from "../../src/protocol/unit.js";
import { sleep, systemClock } from "../../src/support/clock.js";
import { at, range } from "../../src/support/collections.js";
import { silentLogger } from "../../src/support/log.js";
import type { Case } from "./cases.js";

export const sourceMember = { node: 0, instance: "source" };

export interface SourceSettings {
  nats: NatsAccess;
  service: ServiceRef;
  modelPath: string;
  engine: Case["engine"];
}

/** Starts all the generations of a case at once. */
export type Generate = (generations: GenerationRequest[], plan: Case) => void;
type Emit = (updates: EngineUpdate[]) => void;

export async function builtin(settings: SourceSettings, arrangement: Arrangement, emit: Emit): Promise<Generate> {
  const { nats, service, modelPath } = settings;
  const fail = (error: Error): never => {
    throw error;
  };
  const engine = new BuiltinEngine({
    settings: builtinSettingsSchema.parse({ name: "builtin", maxSequences: 500, prefixCache: false }),
    modelPath,
    devices: 2,
    self: at(arrangement.members, 0),
    nats,
    rankSubjects: new Subjects(service).ranks(0),
    servicePrefix: servicePrefix(service),
    podIp: "127.0.0.1",
    unitSecret: undefined,
    listener: { tokens: emit, refused: (refusals) => fail(new Error(at(refusals, 0).message)), failed: fail },
    log: silentLogger,
  });
  await engine.load(arrangement, { calibrate: false }, new AbortController().signal);
  return (generations) => {
    for (const generation of generations) engine.submit(generation);
  };
}

export function standIn(emit: Emit): Generate {
  return async (generations, { tokens, pace = { stepMs: 0, batch: generations.length } }) => {
    const batches = Math.ceil(generations.length / pace.batch);
    const start = systemClock.now();
    for (const turn of range(tokens * batches)) {
      const earlyMs = start + (turn * pace.stepMs) / batches - systemClock.now();
      await (earlyMs > 0 ? sleep(systemClock, earlyMs) : nextTurn());
      const [offset, first] = [Math.floor(turn / batches), (turn % batches) * pace.batch];
      const finishReason = offset === tokens - 1 ? "length" : undefined;
      const batch = generations.slice(first, first + pace.batch);
      emit(batch.map(({ id }) => ({ id, sample: 0, offset, tokenIds: [100], logprobs: [-Math.LN2], finishReason })));
    }
  };
}
