import type { WeightsRef, WeightUpdateAttempt } from "../../protocol/controls.js";
import type { WeightUpdater } from "../../protocol/engine.js";
import { type CheckpointFolder, checkComplete, checkUnchanged, inspectCheckpoint } from "./checkpoint.js";
import type { DriverParts, RequestForwarder } from "./forwarder.js";

/** Updates the weights of vLLM or SGLang. Neither can load weights while it serves, so staging only checks the folder. */
export class CheckpointUpdater implements WeightUpdater {
  private staged: { checkpoint: CheckpointFolder; roundName: string } | undefined;

  constructor(
    private readonly parts: DriverParts,
    private readonly forwarder: RequestForwarder,
  ) {}

  async stage(weights: WeightsRef, { epoch, attempt }: WeightUpdateAttempt): Promise<void> {
    const checkpoint = inspectCheckpoint(this.parts.context.config.modelPath, weights);
    await checkComplete(checkpoint, this.parts.servers.weights);
    this.staged = { checkpoint, roundName: `${epoch} update ${attempt}` };
  }

  /** Has every node reload. A layout that sleeps reloads when it wakes. */
  async apply(signal: AbortSignal): Promise<void> {
    const { forwarder, staged } = this;
    const { rounds, servers } = this.parts;
    if (!staged) throw new Error("no weights are staged");
    this.staged = undefined;
    if (!forwarder.serving) throw new Error("the engine had stopped serving");
    const { arrangement, server } = forwarder.serving;
    const before = servers.weights;
    forwarder.close();
    servers.weights = staged.checkpoint;
    try {
      const updated = await rounds.run(staged.roundName, arrangement.members, signal, async (round) => {
        const reloaded = await servers.reloadWeights(server, arrangement, round);
        await round.allGather("refreshed", undefined);
        return reloaded;
      });
      forwarder.open(arrangement, updated);
    } catch (error) {
      await forwarder.rollBack(error, staged.roundName, arrangement, signal, () => {
        servers.weights = before;
        checkUnchanged(before);
      });
    }
  }

  async discard(): Promise<void> {
    this.staged = undefined;
  }
}
