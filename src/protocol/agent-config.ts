import { z } from "zod";
import { builtinSettingsSchema, externalSettingsSchema } from "./engine-settings.js";
import { claimPathsSchema, serviceRefSchema } from "./environment.js";

/** The settings of `moeshift agent`. Layout and members are not among them: those arrive as commands. */
export const agentConfigSchema = z.object({
  service: serviceRefSchema,
  unit: z.int().min(0),
  node: z.int().min(0),
  /** The name of the cluster node. */
  host: z.string().optional(),
  devices: z.int().min(1),
  /** A Hugging Face folder. */
  modelPath: z.string(),
  claimPaths: claimPathsSchema,
  /** A weight update may read nothing outside this folder. Without it, that is the model's own. */
  volumePath: z.string().optional(),
  /** Serves /healthz, /readyz and /metrics. 0 lets the system pick. */
  port: z.int().min(0).default(0),
  engine: z.discriminatedUnion("name", [builtinSettingsSchema, externalSettingsSchema]),
});

export type AgentConfig = z.output<typeof agentConfigSchema>;
export type AgentConfigInput = z.input<typeof agentConfigSchema>;
