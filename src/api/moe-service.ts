import { z } from "zod";
import { controlOutcomeSchema, pauseModes, weightsRefSchema } from "../protocol/controls.js";
import { layouts } from "../protocol/unit.js";
import { arrangementSchema, countSchema, timeSchema } from "./fields.js";
import {
  ageColumn,
  commonStatusFields,
  conditionColumn,
  type Resource,
  type ResourceDefinition,
  shortNameRule,
} from "./meta.js";
import { type MoEServiceSpec, serviceSpecSchema } from "./moe-service-spec.js";

const unitSchema = z.object({
  index: countSchema.describe("The unit's index, by which a LayoutSwitch names it."),
  phase: z
    .enum(["Pending", "Starting", "Loading", "Serving", "Switching", "Degraded", "Draining", "Failed"])
    .describe(
      "A `Pending` unit waits for nodes, a `Degraded` one serves on some of them, and a `Failed` one needs repair.",
    ),
  message: z.string().optional().describe("What the unit waits for, or why it failed."),
  layout: z.enum(layouts).describe("The layout that the unit serves or is loading."),
  size: countSchema.describe("How many nodes the unit serves on when none is missing."),
  nodes: z.array(z.string()).describe("The nodes that the unit holds, by node index."),
  spareNodes: z.array(z.string()).optional().describe("The nodes that a `surge` starts the new layout on, in order."),
  epoch: countSchema.describe("The highest epoch assigned so far. No epoch is used twice."),
  target: arrangementSchema.optional().describe("The epoch, layout and members that the agents are told to serve."),
  followed: z
    .object({
      layout: z.string().describe("The value of `spec.layout`."),
      nodesPerUnit: countSchema.describe("The value of `spec.nodesPerUnit`."),
    })
    .describe("The spec that was last applied to the unit. A manual switch lasts until the spec differs from this."),
  failures: countSchema.optional().describe("How many recoveries came in a row. Each doubles the next back-off."),
  lastFailure: z.string().optional().describe("The cause of the last recovery, with the end of a dead engine's log."),
  recoveredAt: timeSchema.optional().describe("When the last load or recovery began."),
  drainingSince: timeSchema.optional().describe("When the unit began to drain its requests to other agents."),
});

const controlsStatusSchema = z.object({
  revision: countSchema.describe("A counter that grows with every change of `paused`, `weights` or `update`."),
  paused: z
    .enum(pauseModes)
    .optional()
    .describe(
      "This is set while new requests are held. Running ones finish with `wait`, and are suspended with `keep`.",
    ),
  weights: weightsRefSchema.optional().describe("The weights being served, if they are not those of `spec.model`."),
  model: z.string().describe("A hash of `spec.model`. When it changes, `weights` is cleared."),
  lastSerial: countSchema.describe("The highest serial number assigned to a weight update so far."),
  update: z
    .object({
      id: z.string().describe("The request's id."),
      weights: weightsRefSchema.describe("The new weights."),
      startedAt: timeSchema.describe("When the update began."),
    })
    .optional()
    .describe("The weight update that is under way. Switches wait for it."),
  outcomes: z.array(controlOutcomeSchema).describe("The outcomes of the last few control requests."),
});

export type ControlsStatus = z.output<typeof controlsStatusSchema>;

const statusSchema = z.object({
  ...commonStatusFields,
  endpoint: z.string().optional().describe("The gateway's URL."),
  replicas: countSchema.describe("How many units exist."),
  desiredReplicas: countSchema.describe("How many units should exist, between `units.min` and `units.max`."),
  readyReplicas: countSchema.describe("How many units take requests."),
  selector: z.string().describe("A label selector for autoscalers, which matches one agent pod of each unit."),
  layouts: z.string().describe("A summary of the serving units' layouts, such as `ep` or `2 ep, 1 tp`."),
  retiredEpoch: countSchema.optional().describe("The highest epoch of any removed unit. A new unit starts above it."),
  controls: controlsStatusSchema.optional().describe("The pause state and weights, as set through the control routes."),
  units: z.array(unitSchema).describe("Each unit's state."),
});

export type UnitStatus = z.output<typeof unitSchema>;
export type MoEService = Resource<"MoEService", MoEServiceSpec, z.output<typeof statusSchema>>;

export function heldNodes({ nodes, spareNodes = [] }: UnitStatus): string[] {
  return [...nodes, ...spareNodes];
}

export const moeServiceDefinition: ResourceDefinition<MoEServiceSpec> = {
  kind: "MoEService",
  plural: "moeservices",
  shortNames: ["moe"],
  scope: "Namespaced",
  description: "A MoEService serves a model behind an OpenAI-compatible gateway, and changes layout while it serves.",
  spec: serviceSpecSchema,
  status: statusSchema,
  rootRules: [shortNameRule],
  transitions: [],
  columns: [
    conditionColumn("Ready", "Ready", "status"),
    conditionColumn("Reason", "Ready", "reason"),
    { name: "Units", type: "integer", jsonPath: ".status.readyReplicas" },
    { name: "Layout", type: "string", jsonPath: ".status.layouts" },
    { name: "Weights", type: "string", jsonPath: ".status.controls.weights.version", priority: 1 },
    { name: "Engine", type: "string", jsonPath: ".spec.engine", priority: 1 },
    { name: "Pool", type: "string", jsonPath: ".spec.pool", priority: 1 },
    { name: "Endpoint", type: "string", jsonPath: ".status.endpoint", priority: 1 },
    ageColumn,
  ],
  scale: {
    specReplicasPath: ".spec.units.min",
    statusReplicasPath: ".status.replicas",
    labelSelectorPath: ".status.selector",
  },
};
