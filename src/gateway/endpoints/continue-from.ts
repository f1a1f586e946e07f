import { z } from "zod";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import { weightsRefSchema } from "../../protocol/controls.js";
import { invalidValue } from "../errors.js";
import type { OutputChunk } from "../router/sequence-group.js";
import { checkTokenIds, type RequestParams, sampleCountOf } from "./protocol.js";

const param = "continue_from";

const chunkSchema = z
  .strictObject({
    token_ids: z.array(z.number()),
    logprobs: z.array(z.number()),
    weight_version: weightsRefSchema.shape.version,
  })
  .refine(({ token_ids, logprobs }) => token_ids.length === logprobs.length, "expected one logprob for each token");

export const continueFromSchema = z.array(z.array(chunkSchema));

/** The output that each choice of a request already has. */
export function continuedChunks(
  model: TextModel,
  given: z.output<typeof continueFromSchema>,
  parameters: RequestParams & { logprobs?: number },
  prompts: number,
): OutputChunk[][] {
  const choices = prompts * sampleCountOf(parameters);
  const budget = parameters.max_completion_tokens ?? parameters.max_tokens ?? 0;
  if (given.length !== choices)
    throw invalidValue(param, `${param} has ${given.length} entries for ${choices} choices`);
  if (parameters.logprobs) throw invalidValue(param, `${param} has no alternatives to list, so logprobs must be 0`);
  return given.map((pieces) => {
    let length = 0;
    return pieces.map(({ token_ids, logprobs, weight_version: weightVersion }) => {
      const offset = length;
      length += token_ids.length;
      if (length > budget)
        throw invalidValue("max_tokens", `max_tokens must be given, and cover the tokens of ${param}`);
      return { offset, tokenIds: checkTokenIds(model, token_ids, param), logprobs, weightVersion };
    });
  });
}
