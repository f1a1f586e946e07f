import type { Engine, HeldSample } from "../protocol/engine.js";
import { type GatewayNotice, type GenerationId, gatewayOf, leaseExpiryMs } from "../protocol/generation.js";
import type { Clock } from "../support/clock.js";
import { groupBy } from "../support/collections.js";
import type { OutputPublisher } from "./output.js";

/**
 * Each gateway lists the requests that it still wants, once a second. This cancels all others, and all requests of a
 * gateway that has fallen silent. In return it tells each gateway which samples the engine holds.
 */
export class GatewayLeases {
  private readonly lastHeard = new Map<string, number>();

  constructor(
    private readonly engine: Engine,
    private readonly output: OutputPublisher,
    private readonly clock: Clock,
  ) {}

  onNotice(notice: GatewayNotice): void {
    if (notice.type === "cancel") {
      this.engine.cancel(notice.id, notice.sample);
    } else if (notice.type === "lease") {
      this.lastHeard.set(notice.gateway, this.clock.now());
      const wanted = new Set(notice.ids);
      const unwanted = this.engine.held().filter(({ id }) => gatewayOf(id) === notice.gateway && !wanted.has(id));
      this.drop(unwanted, "the gateway's lease did not list it");
    }
  }

  expire(): void {
    const now = this.clock.now();
    const held = groupBy(this.engine.held(), ({ id }) => gatewayOf(id));
    for (const gateway of held.keys()) {
      if (!this.lastHeard.has(gateway)) this.lastHeard.set(gateway, now);
    }
    for (const [gateway, heard] of this.lastHeard) {
      const samples = held.get(gateway) ?? [];
      if (now - heard <= leaseExpiryMs) {
        this.output.holding(gateway, samples);
      } else {
        this.lastHeard.delete(gateway);
        this.drop(samples, "the gateway's lease ran out");
      }
    }
  }

  dropAll(message: string): void {
    this.drop(this.engine.held(), message);
  }

  /** Cancels the samples, and tells their gateway, which may only have been slow and may still want them. */
  private drop(samples: HeldSample[], message: string): void {
    const ids: GenerationId[] = [...new Set(samples.map(({ id }) => id))];
    for (const id of ids) this.engine.cancel(id);
    this.output.refused(ids.map((id) => ({ id, retry: true, message })));
  }
}
