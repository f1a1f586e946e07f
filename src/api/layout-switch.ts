import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { layouts, strategies } from "../protocol/unit.js";
import {
  arrangementSchema,
  countSchema,
  durationSchema,
  maxNodesPerUnit,
  nameSchema,
  type TransitionRule,
  timeSchema,
  withRules,
} from "./fields.js";
import { ageColumn, commonStatusFields, type Resource, type ResourceDefinition } from "./meta.js";

const fields = z.strictObject({
  service: nameSchema.describe("The MoEService, in the same namespace."),
  unit: countSchema.max(999).default(0).describe("Which of its units."),
  to: z.enum(layouts).describe("The layout to switch to."),
  nodes: z.int().min(1).max(maxNodesPerUnit).optional().describe("The unit's node count afterwards, if it changes."),
  strategy: z
    .enum(strategies)
    .optional()
    .describe("How to switch. Without it, the service's, or the best that the engine allows."),
  timeout: durationSchema.default("10m").describe("The switch fails unless it is done this long after its creation."),
  reason: z.string().max(1024).optional().describe("Why, for those who read the status."),
});

export type LayoutSwitchSpec = z.output<typeof fields>;
export type LayoutSwitchSpecInput = z.input<typeof fields>;

const transitions: TransitionRule<LayoutSwitchSpec>[] = [
  { cel: "self == oldSelf", holds: isDeepStrictEqual, message: "a LayoutSwitch cannot be changed; create another" },
];

const statusSchema = z.object({
  ...commonStatusFields,
  phase: z.enum(["Pending", "Preparing", "Committing", "Succeeded", "Failed"]).describe("How far it has come."),
  message: z.string().optional().describe("What it waits for, or why it failed."),
  reason: z.string().optional().describe("Why it was asked for."),
  from: z.enum(layouts).optional().describe("The layout that the unit had."),
  plan: z
    .object({
      from: arrangementSchema.describe("What served before."),
      to: arrangementSchema.describe("What serves afterwards."),
      strategy: z.enum(strategies).describe("How the engine gets there."),
    })
    .optional()
    .describe("What the agents are told. A restarted operator carries on from it."),
  fallbackReason: z.string().optional().describe("Why it goes by another strategy, on a service pinned to `reshard`."),
  startedAt: timeSchema.optional().describe("When it began to prepare."),
  finishedAt: timeSchema.optional().describe("When it succeeded or failed."),
  seconds: z.number().optional().describe("From start to finish."),
  pauseMs: z.number().optional().describe("The longest that any agent made no tokens."),
  bytesMoved: countSchema.optional().describe("Weights and KV cache that ranks received."),
  weightBytesBetweenNodes: countSchema.optional().describe("Weights that crossed from one node to another."),
  weightBytesWithinNodes: countSchema.optional().describe("Weights that moved between the devices of a node."),
  kvBytes: countSchema.optional().describe("KV cache that moved."),
  requestsMoved: countSchema.optional().describe("Sequences that changed rank, or that the gateway replayed."),
  tokensRecomputed: countSchema
    .optional()
    .describe("Tokens that are prefilled again because the switch dropped their KV."),
});

export type LayoutSwitchStatus = z.output<typeof statusSchema>;
export type LayoutSwitch = Resource<"LayoutSwitch", LayoutSwitchSpec, LayoutSwitchStatus>;

export const layoutSwitchDefinition: ResourceDefinition<LayoutSwitchSpec> = {
  kind: "LayoutSwitch",
  plural: "layoutswitches",
  shortNames: ["lsw"],
  scope: "Namespaced",
  description: "One change of a unit's layout or node count, made while its requests keep streaming.",
  spec: withRules(fields, [], transitions),
  status: statusSchema,
  rootRules: [],
  transitions,
  columns: [
    { name: "Service", type: "string", jsonPath: ".spec.service" },
    { name: "Unit", type: "integer", jsonPath: ".spec.unit" },
    { name: "From", type: "string", jsonPath: ".status.from" },
    { name: "To", type: "string", jsonPath: ".spec.to" },
    { name: "Phase", type: "string", jsonPath: ".status.phase" },
    { name: "Pause-ms", type: "number", jsonPath: ".status.pauseMs" },
    { name: "Strategy", type: "string", jsonPath: ".status.plan.strategy", priority: 1 },
    { name: "Bytes", type: "integer", jsonPath: ".status.bytesMoved", priority: 1 },
    { name: "Recomputed", type: "integer", jsonPath: ".status.tokensRecomputed", priority: 1 },
    { name: "Reason", type: "string", jsonPath: ".status.reason", priority: 1 },
    ageColumn,
  ],
};
