import type { ModelConfig } from "../model/config.js";
import { InputError } from "../support/errors.js";

const trainableFamilies: string[] = ["qwen3_moe", "mixtral", "qwen3", "llama"];

/** The engine serves more than the trainer has backward passes for. */
export function checkTrainable({ family }: ModelConfig, source: string): void {
  if (!trainableFamilies.includes(family)) {
    throw new InputError(`${source} is a ${family} model; the trainer takes ${trainableFamilies.join(", ")}`);
  }
}
