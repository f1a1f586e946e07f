import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { layouts, strategies } from "../protocol/unit.js";
import {
  arrangementSchema,
  countSchema,
  durationSchema,
  maxNodesPerUnit,
  nameSchema,
  positiveSchema,
  type TransitionRule,
  timeSchema,
  withRules,
} from "./fields.js";
import { ageColumn, commonStatusFields, type Resource, type ResourceDefinition } from "./meta.js";

const fields = z.strictObject({
  service: nameSchema.describe("The name of the MoEService, which must be in the same namespace."),
  unit: countSchema.max(999).default(0).describe("The index of the unit to switch."),
  to: z.enum(layouts).describe("The layout to switch to."),
  nodes: positiveSchema.max(maxNodesPerUnit).optional().describe("The unit's new node count, if it changes."),
  strategy: z
    .enum(strategies)
    .optional()
    .describe("How to switch. The default is the service's `switchStrategy`, or else the best that the engine allows."),
  timeout: durationSchema.default("10m").describe("The switch fails unless it is done this long after its creation."),
  reason: z.string().max(1024).optional().describe("Why the switch is requested. This is copied to the status."),
});

export type LayoutSwitchSpec = z.output<typeof fields>;
export type LayoutSwitchSpecInput = z.input<typeof fields>;

const transitions: TransitionRule<LayoutSwitchSpec>[] = [
  { cel: "self == oldSelf", holds: isDeepStrictEqual, message: "a LayoutSwitch cannot be changed; create another" },
];

const statusSchema = z.object({
  ...commonStatusFields,
  phase: z.enum(["Pending", "Preparing", "Committing", "Succeeded", "Failed"]).describe("The current phase."),
  message: z.string().optional().describe("What it is waiting for, or why it failed."),
  reason: z.string().optional().describe("Why the switch was requested."),
  from: z.enum(layouts).optional().describe("The layout that the unit had before the switch."),
  plan: z
    .object({
      from: arrangementSchema.describe("The unit's epoch, layout and agents before the switch."),
      to: arrangementSchema.describe("The unit's epoch, layout and agents after the switch."),
      strategy: z.enum(strategies).describe("The strategy that the engine switches by."),
    })
    .optional()
    .describe("The plan that is sent to the agents. A restarted operator resumes the switch from it."),
  fallbackReason: z.string().optional().describe("Why the service's `switchStrategy: reshard` could not be used."),
  startedAt: timeSchema.optional().describe("When the agents were first told to prepare."),
  finishedAt: timeSchema.optional().describe("When it succeeded or failed."),
  seconds: z.number().optional().describe("The time from `startedAt` to `finishedAt`."),
  pauseMs: z.number().optional().describe("The longest time for which any agent generated no tokens."),
  bytesMoved: countSchema.optional().describe("The bytes of weights and KV cache that ranks received in all."),
  weightBytesBetweenNodes: countSchema.optional().describe("The bytes of weights that moved from one node to another."),
  weightBytesWithinNodes: countSchema.optional().describe("The bytes of weights that moved within a node."),
  kvBytes: countSchema.optional().describe("The bytes of KV cache that moved."),
  requestsMoved: countSchema.optional().describe("How many sequences changed rank or were replayed by the gateway."),
  tokensRecomputed: countSchema.optional().describe("How many tokens lost their KV and are prefilled again."),
});

export type LayoutSwitchStatus = z.output<typeof statusSchema>;
export type LayoutSwitch = Resource<"LayoutSwitch", LayoutSwitchSpec, LayoutSwitchStatus>;

export const layoutSwitchDefinition: ResourceDefinition<LayoutSwitchSpec> = {
  kind: "LayoutSwitch",
  plural: "layoutswitches",
  shortNames: ["lsw"],
  scope: "Namespaced",
  description: "A LayoutSwitch changes a unit's layout or node count while its requests keep streaming.",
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
