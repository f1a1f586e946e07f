import { expect, it } from "vitest";
import { streamCompletion } from "../../../src/cli/check/load-generator.js";
import { copyFixture, fixtureFolder, loadExpected } from "../../support/fixtures.js";
import { deleteWeights, expectTransformers, storyMs, thereAndBack, upResharding } from "./unit.js";

const model = "qwen3-moe-vllm";

it(
  "the real vLLM reshards Qwen3-MoE on 1 node of 2 devices, with no checkpoint left to read",
  async () => {
    const folder = copyFixture(model);
    const service = await upResharding({ folder, env: { TEST_FORK: "0" } });
    deleteWeights(folder);
    const { samples, statuses } = await thereAndBack(service);
    await expectTransformers(fixtureFolder(model), samples);
    // Each device keeps half of what it has, of 2 layers × 8 experts × 3 matrices of 128 × 64 in float32.
    const moved = { weightBytesWithinNodes: (2 * 8 * 3 * 128 * 64 * 4) / 2, weightBytesBetweenNodes: 0 };
    expect(statuses).toMatchObject([moved, moved]);

    // If these parameters reached the plugin, the request would take block 1 for its own KV.
    const [{ prompt_token_ids: prompt, token_ids }] = loadExpected(model).cases.slice(5);
    const reservation = { move: 1e6, blocks: [1, 1], requests: [1, 1] };
    const kv_transfer_params = { key: "mine", reservation, moved: { blocks: [1], tokens: prompt.length - 1 } };
    const body = { model: "demo", prompt, temperature: 0, return_token_ids: true, stream: true, kv_transfer_params };
    await expect(streamCompletion({ url: service.url, body }).next()).rejects.toThrow("kv_transfer_params");
    expect((await service.complete(prompt, token_ids.length)).token_ids).toEqual(token_ids);
  },
  storyMs,
);
