import { expect, it } from "vitest";
import { parseModelConfig } from "../../../src/model/parse-config.js";
import { checkTrainable } from "../../../src/rl/train/trainer.js";

it.each([
  [{ model_type: "deepseek_v3" }, "is a deepseek_v3 model"],
  [{ model_type: "mixtral", sliding_window: 64 }, "sliding_window"],
  [{ model_type: "llama", rope_scaling: { type: "linear", factor: 2 } }, "rope scaling"],
])("the trainer refuses %j, which the engine serves", (json, cause) => {
  expect(() => checkTrainable(parseModelConfig(json), "the model")).toThrow(cause);
});
