import { createHash } from "node:crypto";
import { type EndpointOptions, openEndpoint } from "../collective/endpoint.js";
import type { Endpoint, Group } from "../collective/types.js";
import type { Member } from "../protocol/unit.js";
import { InputError } from "../support/errors.js";
import type { Model } from "./model.js";
import type { BuiltinOptions } from "./options.js";
import { flowOf, type Term } from "./rank/orders.js";

interface Greeting {
  maxStepTokens: number;
  fingerprint?: string;
}

export function networkOf({
  nats,
  rankSubjects,
  podIp,
  unitSecret,
  settings,
}: BuiltinOptions): EndpointOptions["network"] {
  const direct = settings.carrier === "direct" && unitSecret ? { host: podIp, secret: unitSecret } : undefined;
  return { nats, subject: rankSubjects, direct };
}

/** The main threads of a unit's agents. They agree on what to do; only ranks exchange tensors. */
export class Peers {
  static async open(options: BuiltinOptions): Promise<Peers> {
    const address = { instance: options.self.instance, device: options.devices };
    return new Peers(options, await openEndpoint({ address, network: networkOf(options), log: options.log }));
  }

  private constructor(
    private readonly options: BuiltinOptions,
    readonly endpoint: Endpoint,
  ) {}

  group(term: Term, purpose: string, members: Member[], signal?: AbortSignal): Group {
    const { devices, settings } = this.options;
    const ranks = members.map(({ instance }) => ({ instance, device: devices }));
    return this.endpoint.group({ ...flowOf(term, purpose), ranks, timeoutMs: settings.collectiveTimeoutMs, signal });
  }

  /** Checks that the members can form a unit. One that has no model gets it from the first that has. */
  async greet(
    term: Term,
    members: Member[],
    model: Model | undefined,
    signal: AbortSignal,
  ): Promise<{ model: Model; maxStepTokens: number }> {
    const { settings } = this.options;
    const group = this.group(term, "greeting", members, signal);
    try {
      const maxStepTokens = settings.maxBatchTokens + settings.maxSequences;
      const greetings = await group.allGatherJson<Greeting>({
        maxStepTokens,
        fingerprint: model && fingerprintOf(model),
      });
      const holder = greetings.findIndex(({ fingerprint }) => fingerprint);
      if (holder < 0) throw new Error("no member of the unit holds the model");
      const odd = greetings.findIndex(
        ({ fingerprint }) => fingerprint && fingerprint !== greetings[holder]?.fingerprint,
      );
      if (odd >= 0) {
        const [a, b] = [members[holder]?.node, members[odd]?.node];
        throw new InputError(
          `nodes ${a} and ${b} have different models: their configs, tensor types or settings differ`,
        );
      }
      const everyoneHasIt = model && greetings.every(({ fingerprint }) => fingerprint);
      return {
        model: everyoneHasIt ? model : await group.broadcastJson<Model>(holder, model),
        maxStepTokens: Math.max(...greetings.map((greeting) => greeting.maxStepTokens)),
      };
    } finally {
      group.close();
    }
  }
}

function fingerprintOf(model: Model): string {
  return createHash("sha256").update(JSON.stringify(model)).digest("hex");
}
