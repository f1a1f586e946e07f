import type { UpdateAttempt, Weights } from "../protocol/controls.js";
import type { WeightUpdater } from "../protocol/engine.js";
import { type Checkpoint, checkpointOf, checkWhole } from "./checkpoint.js";

/** Neither engine can read weights beside those that serve, so staging only checks the folder. */
export class Updater implements WeightUpdater {
  private staged: { checkpoint: Checkpoint; name: string } | undefined;

  constructor(
    private readonly specPath: string,
    private readonly served: () => Checkpoint,
    private readonly reload: (checkpoint: Checkpoint, name: string, signal: AbortSignal) => Promise<void>,
  ) {}

  async stage(weights: Weights, { epoch, attempt }: UpdateAttempt): Promise<void> {
    const checkpoint = checkpointOf(this.specPath, weights);
    await checkWhole(checkpoint, this.served());
    this.staged = { checkpoint, name: `${epoch} update ${attempt}` };
  }

  async apply(signal: AbortSignal): Promise<void> {
    if (!this.staged) throw new Error("no weights are staged");
    const { checkpoint, name } = this.staged;
    this.staged = undefined;
    await this.reload(checkpoint, name, signal);
  }

  async discard(): Promise<void> {
    this.staged = undefined;
  }
}
