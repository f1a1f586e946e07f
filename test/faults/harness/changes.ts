import assert from "node:assert/strict";
import { isFinished } from "../../../src/api/meta.js";
import { layouts } from "../../../src/protocol/unit.js";
import { GatewayClient, GatewayError } from "../../../src/rl/rollout/gateway-client.js";
import { at } from "../../../src/support/collections.js";
import { type Installation, service } from "./installation.js";
import type { OutputChecker } from "./output-checker.js";
import type { SeededRandom } from "./seeded-random.js";
import { patienceMs, until } from "./until.js";

/** Asks for switches and weight updates. Under a fault either may fail, but it must end, and say so. */
export class Changes {
  readonly switches = { succeeded: 0, failed: 0, resizes: 0 };
  readonly updates = { succeeded: 0, failed: 0, unanswered: 0 };
  private readonly client: GatewayClient;
  private lastVersion = 0;

  constructor(
    private readonly installation: Installation,
    private readonly checker: OutputChecker,
    private readonly random: SeededRandom,
    /** The folders of even and of odd versions. */
    private readonly models: string[],
    private readonly signal: AbortSignal,
  ) {
    this.client = new GatewayClient(installation.url, undefined, signal);
  }

  /** To another layout, by either strategy. Resolves to whether it succeeded. */
  async switch(nodes?: number): Promise<boolean> {
    const { installation, random, switches } = this;
    const from = installation.unit;
    const to = random.pick(layouts.filter((layout) => layout !== from?.layout));
    const spec = { service: service.name, to, nodes, strategy: random.pick(["overlapped", "inPlace"]) };
    const { metadata } = await installation.create(
      "LayoutSwitch",
      `switch-${switches.succeeded + switches.failed}`,
      spec,
    );
    const ended = () => [installation.cluster.get("LayoutSwitch", metadata)].find((one) => one && isFinished(one));
    const { status } = await until(`${metadata.name} to end`, ended, this.signal);
    const succeeded = status?.phase === "Succeeded";
    switches[succeeded ? "succeeded" : "failed"] += 1;
    if (!succeeded) return false;
    const epoch = status.plan?.to.epoch ?? 0;
    assert(epoch > 0, `${metadata.name} had nothing to do`);
    switches.resizes += Number(status.plan?.to.members.length !== status.plan?.from.members.length);
    await until("the service to show the switch", () => (installation.unit?.target?.epoch ?? 0) >= epoch, this.signal);
    return true;
  }

  /** To the weights that do not serve now. */
  async update(): Promise<void> {
    const { installation, checker, updates } = this;
    const controls = () => installation.cluster.get("MoEService", service)?.status?.controls;
    const serving = Number(controls()?.weights?.version ?? 0);
    this.lastVersion += 1 + ((this.lastVersion + serving) % 2);
    const version = this.lastVersion;
    const gateway = installation.find("gateway");
    try {
      await this.client.updateWeights(
        { model_path: at(this.models, version % 2), weight_version: version },
        patienceMs,
      );
      checker.version = version;
      updates.succeeded += 1;
    } catch (error) {
      const refused = error instanceof GatewayError && error.message.includes("the service keeps weights");
      const timedOut = error instanceof GatewayError && error.message.includes("the operator did not answer");
      if (!refused && !timedOut && gateway?.alive) throw error;
      installation.log(`update ${version}: ${error}`);
      if (refused) checker.refuse(version);
      updates[refused ? "failed" : "unanswered"] += 1;
    }
  }
}
