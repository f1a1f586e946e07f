import { z } from "zod";
import { controlOutcomeSchema, pauseModes, weightsRefSchema } from "../protocol/controls.js";
import { countSchema, timeSchema } from "./fields.js";

export const controlsStatusSchema = z.object({
  revision: countSchema.describe("Grows with every change of `paused`, `weights` or `update`."),
  paused: z.enum(pauseModes).optional().describe("Set while new requests are held. In `wait`, running ones finish."),
  weights: weightsRefSchema.optional().describe("The weights that serve, if not those of `spec.model`."),
  model: z.string().describe("A digest of `spec.model`. When that changes, `weights` are dropped."),
  lastSerial: countSchema.describe("The highest serial handed out."),
  update: z
    .object({
      id: z.string().describe("The request's id."),
      weights: weightsRefSchema.describe("The weights that it brings."),
      startedAt: timeSchema.describe("When it began."),
    })
    .optional()
    .describe("The weight update that is under way. Switches wait for it."),
  outcomes: z.array(controlOutcomeSchema).describe("How the last few requests ended."),
});

export type ControlsStatus = z.output<typeof controlsStatusSchema>;
