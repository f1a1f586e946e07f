import { createHash } from "node:crypto";
import { type CommunicatorOptions, openCommunicator } from "../../distributed/collective/communicator.js";
import type { Communicator, ProcessGroup } from "../../distributed/collective/types.js";
import type { Member } from "../../protocol/unit.js";
import { InputError } from "../../support/errors.js";
import type { BuiltinOptions, ModelInfo } from "../config.js";
import { flowOf, type GroupScope } from "../worker/assignment.js";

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
}: BuiltinOptions): CommunicatorOptions["network"] {
  const direct = settings.carrier === "direct" && unitSecret ? { host: podIp, secret: unitSecret } : undefined;
  return { nats, subject: rankSubjects, direct };
}

/** The main threads of a unit's agents. They agree on what to do; only ranks exchange tensors. */
export class UnitPeers {
  static async open(options: BuiltinOptions): Promise<UnitPeers> {
    const address = { instance: options.self.instance, device: options.devices };
    return new UnitPeers(options, await openCommunicator({ address, network: networkOf(options), log: options.log }));
  }

  private constructor(
    private readonly options: BuiltinOptions,
    readonly endpoint: Communicator,
  ) {}

  group(term: GroupScope, purpose: string, members: Member[], signal?: AbortSignal): ProcessGroup {
    const { devices, settings } = this.options;
    const ranks = members.map(({ instance }) => ({ instance, device: devices }));
    return this.endpoint.newGroup({ ...flowOf(term, purpose), ranks, timeoutMs: settings.collectiveTimeoutMs, signal });
  }

  /** Checks that the members can form a unit. One that has no model gets it from the first that has. */
  async handshake(
    term: GroupScope,
    members: Member[],
    model: ModelInfo | undefined,
    signal: AbortSignal,
  ): Promise<{ model: ModelInfo; maxStepTokens: number }> {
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
        model: everyoneHasIt ? model : await group.broadcastJson<ModelInfo>(holder, model),
        maxStepTokens: Math.max(...greetings.map((greeting) => greeting.maxStepTokens)),
      };
    } finally {
      group.close();
    }
  }
}

function fingerprintOf(model: ModelInfo): string {
  return createHash("sha256").update(JSON.stringify(model)).digest("hex");
}
