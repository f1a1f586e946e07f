import { z } from "zod";
import type { TextModel } from "../../model/text/text-model.js";
import { weightsSchema } from "../../protocol/controls.js";
import { invalid } from "../api-error.js";
import type { Piece } from "../dispatch/sample.js";
import { type Parameters, samplesOf } from "./parameters.js";
import { checkTokenIds } from "./request.js";

const param = "continue_from";

const pieceSchema = z
  .strictObject({
    token_ids: z.array(z.number()),
    logprobs: z.array(z.number()),
    weight_version: weightsSchema.shape.version,
  })
  .refine(({ token_ids, logprobs }) => token_ids.length === logprobs.length, "expected one logprob for each token");

export const earlierSchema = z.array(z.array(pieceSchema));

/** The output that each choice of a request already has. */
export function earlierPieces(
  model: TextModel,
  given: z.output<typeof earlierSchema>,
  parameters: Parameters & { logprobs?: number },
  prompts: number,
): Piece[][] {
  const choices = prompts * samplesOf(parameters);
  const budget = parameters.max_completion_tokens ?? parameters.max_tokens ?? 0;
  if (given.length !== choices) throw invalid(param, `${param} has ${given.length} entries for ${choices} choices`);
  if (parameters.logprobs) throw invalid(param, `${param} has no alternatives to list, so logprobs must be 0`);
  return given.map((pieces) => {
    let length = 0;
    return pieces.map(({ token_ids, logprobs, weight_version: weightVersion }) => {
      const offset = length;
      length += token_ids.length;
      if (length > budget) throw invalid("max_tokens", `max_tokens must be given, and cover the tokens of ${param}`);
      return { offset, tokenIds: checkTokenIds(model, token_ids, param), logprobs, weightVersion };
    });
  });
}
