import { createHash } from "node:crypto";
import {
  type Communicator,
  type CommunicatorOptions,
  openCommunicator,
} from "../../distributed/collective/communicator.js";
import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { Member } from "../../protocol/unit.js";
import { InputError } from "../../support/errors.js";
import type { BuiltinOptions, ModelInfo } from "../config.js";
import { type GroupScope, groupIdOf } from "../worker/context.js";

interface Greeting {
  maxStepTokens: number;
  fingerprint?: string;
}

export function networkOf(options: BuiltinOptions): CommunicatorOptions["network"] {
  const { nats, rankSubjects, podIp, unitSecret, settings } = options;
  const direct = settings.carrier === "direct" && unitSecret ? { host: podIp, secret: unitSecret } : undefined;
  return { nats, subject: rankSubjects, direct };
}

/** Connects the main threads of a unit's agents, which exchange only control messages. Tensors go from rank to rank. */
export class UnitPeers {
  static async open(options: BuiltinOptions): Promise<UnitPeers> {
    // The main thread takes the device number after those of the workers.
    const address = { instance: options.self.instance, device: options.devices };
    return new UnitPeers(options, await openCommunicator({ address, network: networkOf(options), log: options.log }));
  }

  private constructor(
    private readonly options: BuiltinOptions,
    readonly communicator: Communicator,
  ) {}

  group(scope: GroupScope, purpose: string, members: Member[], signal?: AbortSignal): ProcessGroup {
    const { devices, settings } = this.options;
    const ranks = members.map(({ instance }) => ({ instance, device: devices }));
    return this.communicator.newGroup({
      ...groupIdOf(scope, purpose),
      ranks,
      timeoutMs: settings.collectiveTimeoutMs,
      signal,
    });
  }

  /** Checks that all members have the same model. One that has none yet gets it from the first that has. */
  async handshake(
    scope: GroupScope,
    members: Member[],
    model: ModelInfo | undefined,
    signal: AbortSignal,
  ): Promise<{ model: ModelInfo; maxStepTokens: number }> {
    const { settings } = this.options;
    const group = this.group(scope, "greeting", members, signal);
    try {
      const maxStepTokens = settings.maxBatchTokens + settings.maxSequences;
      const greetings = await group.allGatherJson<Greeting>({
        maxStepTokens,
        fingerprint: model && fingerprintOf(model),
      });
      const holder = greetings.findIndex(({ fingerprint }) => fingerprint);
      if (holder < 0) throw new Error("no member of the unit holds the model");
      const other = greetings.findIndex(
        ({ fingerprint }) => fingerprint && fingerprint !== greetings[holder]?.fingerprint,
      );
      if (other >= 0) {
        const [a, b] = [members[holder]?.node, members[other]?.node];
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
