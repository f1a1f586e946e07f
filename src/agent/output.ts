import type { Bus } from "../protocol/bus.js";
import type { EngineUpdate, HeldSample } from "../protocol/engine.js";
import { type GenerationId, gatewayOf, type Refusal } from "../protocol/generation.js";
import type { Subjects } from "../protocol/subjects.js";
import { batchesOf, groupBy } from "../support/collections.js";

/** A gateway can write a large step's first tokens while the rest are still being encoded and decoded. */
const updatesPerMessage = 100;

/** Sends an engine's output to the gateways that own the work. */
export class OutputPublisher {
  constructor(
    private readonly bus: Bus,
    private readonly subjects: Subjects,
  ) {}

  tokens(all: EngineUpdate[], weightVersion: string): void {
    for (const [gateway, own] of groupBy(all, ({ id }) => gatewayOf(id))) {
      for (const batch of batchesOf(own, updatesPerMessage)) {
        const updates = batch.map((update) => ({ ...update, weightVersion }));
        this.bus.publish(this.subjects.output(gateway), { type: "tokens", updates });
      }
    }
  }

  refused(all: Refusal[]): void {
    for (const [gateway, refusals] of groupBy(all, ({ id }) => gatewayOf(id))) {
      this.bus.publish(this.subjects.output(gateway), { type: "refused", refusals });
    }
  }

  holding(gateway: string, held: HeldSample[]): void {
    const samples = held.map(({ id, sample, tokens }): [GenerationId, number, number] => [id, sample, tokens]);
    this.bus.publish(this.subjects.output(gateway), { type: "holding", samples });
  }
}
