import { z } from "zod";
import { layouts } from "../protocol/unit.js";
import { countSchema } from "./values.js";

export const maxNodesPerUnit = 256;

export const arrangementSchema = z.object({
  epoch: countSchema.describe("Grows with every attempted change of the unit."),
  layout: z.enum(layouts).describe("How the model is spread over the ranks."),
  members: z
    .array(
      z.object({
        node: countSchema.describe("The agent's slot in its unit."),
        instance: z.string().describe("The agent's process, which is new at every start."),
      }),
    )
    .describe("The agents, in rank order."),
});
