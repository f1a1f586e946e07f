import { z } from "zod";
import { nameSchema, pathSchema, secretKeySchema, staysInClaim, withRules } from "./fields.js";

const hubSchema = z.strictObject({
  repository: z
    .string()
    .max(200)
    .regex(/^[A-Za-z0-9][-\w.]*(\/[A-Za-z0-9][-\w.]*)?$/, "must be a repository such as Qwen/Qwen3-30B-A3B")
    .describe("The repository, such as Qwen/Qwen3-30B-A3B."),
  revision: z.string().min(1).max(200).default("main").describe("A branch, tag or commit."),
  tokenSecret: secretKeySchema.optional().describe("The access token, for a gated or private repository."),
});

export const modelSourceSchema = withRules(
  z.strictObject({
    path: pathSchema
      .optional()
      .describe("A Hugging Face folder: in the image, within `claimName`, or in local mode relative to the manifest."),
    claimName: nameSchema.optional().describe("A PersistentVolumeClaim that holds the model. It is mounted read-only."),
    hub: hubSchema.optional().describe("A Hugging Face Hub repository that each pod downloads."),
  }),
  [
    {
      cel: "has(self.hub) != (has(self.path) || has(self.claimName))",
      holds: ({ hub, path, claimName }) => (hub !== undefined) !== (path !== undefined || claimName !== undefined),
      message: "give either hub, or path and/or claimName",
    },
    staysInClaim,
  ],
);

export type ModelSource = z.output<typeof modelSourceSchema>;
