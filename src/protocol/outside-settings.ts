import { z } from "zod";

export const outsideSettingsSchema = z.object({
  name: z.enum(["vllm", "sglang"]),
  /** Added to the engine's command line. */
  args: z.array(z.string()).default([]),
});

export type OutsideSettings = z.output<typeof outsideSettingsSchema>;
