import type { ModelConfig } from "../model/config.js";
import { InputError } from "../support/errors.js";

const trainableFamilies: string[] = ["qwen3_moe", "mixtral", "qwen3", "llama"];

/** The engine serves more than the trainer has backward passes for. */
export function checkTrainable({ family, window, qkvBias, ropeScaling }: ModelConfig, source: string): void {
  if (!trainableFamilies.includes(family)) {
    throw new InputError(`${source} is a ${family} model; the trainer takes ${trainableFamilies.join(", ")}`);
  }
  const refused = [window && "sliding_window", qkvBias && "attention_bias", ropeScaling && "rope scaling"].filter(
    Boolean,
  );
  if (refused.length > 0)
    throw new InputError(`${source} has ${refused.join(", ")}, which the trainer does not support`);
}
