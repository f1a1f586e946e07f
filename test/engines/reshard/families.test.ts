import { describe, expect, it } from "vitest";
import { copyFixture, fixtureFolder } from "../../support/fixtures.js";
import { deleteWeights, expectTransformers, storyMs, thereAndBack, upResharding } from "./unit.js";

/** `expertBytes` counts float32. On 4 devices, Qwen3's KV heads are repeated and Mixtral's 6 experts are uneven. */
const models = [
  { model: "qwen3-moe-vllm", expertBytes: 2 * 8 * 3 * 128 * 64 * 4 },
  { model: "mixtral-vllm", expertBytes: 2 * 6 * 3 * 128 * 64 * 4 },
  { model: "deepseek-v3-vllm", expertBytes: 2 * 8 * 3 * 128 * 32 * 4 },
];

const shapes = [
  { nodes: 1, devices: 2 },
  { nodes: 1, devices: 4 },
  { nodes: 2, devices: 1 },
];

// short.test.ts has the first.
const cases = models.flatMap((model) => shapes.map((shape) => ({ ...model, ...shape }))).slice(1);

describe("the real vLLM reshards, with no checkpoint left to read,", () => {
  it.each(cases)(
    "$model on $nodes × $devices devices",
    async ({ model, expertBytes, nodes, devices }) => {
      const folder = copyFixture(model);
      const service = await upResharding({ folder, nodes, devices });
      deleteWeights(folder);
      const { samples, statuses } = await thereAndBack(service);
      await expectTransformers(fixtureFolder(model), samples);
      // ParaSMoE's all-gather brings each node the (N − 1) / N of the experts that it lacks. The way back needs none.
      expect(statuses.map((status) => status.weightBytesBetweenNodes)).toEqual([(nodes - 1) * expertBytes, 0]);
    },
    storyMs,
  );
});
