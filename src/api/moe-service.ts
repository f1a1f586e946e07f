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
  index: countSchema.describe("The unit's number, which a LayoutSwitch names."),
  phase: z
    .enum(["Pending", "Starting", "Loading", "Serving", "Switching", "Degraded", "Draining", "Failed"])
    .describe("`Pending` waits for nodes. `Degraded` serves on some of its nodes. `Failed` needs a person."),
  message: z.string().optional().describe("What the unit waits for, or why it failed."),
  layout: z.enum(layouts).describe("The layout that it serves or is loading."),
  size: countSchema.describe("Nodes that it serves on when it is whole."),
  nodes: z.array(z.string()).describe("The nodes that it holds, by slot."),
  spareNodes: z.array(z.string()).optional().describe("The nodes that a `surge` starts the new layout on, by slot."),
  epoch: countSchema.describe("The highest epoch handed out. None is used twice."),
  target: arrangementSchema.optional().describe("The arrangement that its agents are told to serve."),
  followed: z
    .object({
      layout: z.string().describe("The value of `spec.layout`."),
      nodesPerUnit: countSchema.describe("The value of `spec.nodesPerUnit`."),
    })
    .describe("The spec that the unit last moved to. A hand-made switch holds until the spec differs from this."),
  failures: countSchema.optional().describe("Recoveries in a row. Each doubles the wait before the next."),
  lastFailure: z.string().optional().describe("The cause of the last recovery, with the end of a dead engine's log."),
  recoveredAt: timeSchema.optional().describe("When the last load or recovery began."),
  drainingSince: timeSchema.optional().describe("When its requests began to move elsewhere."),
});

const controlsStatusSchema = z.object({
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

const statusSchema = z.object({
  ...commonStatusFields,
  endpoint: z.string().optional().describe("The gateway's URL."),
  replicas: countSchema.describe("Units that exist."),
  desiredReplicas: countSchema.describe("Units that should exist, between `units.min` and `units.max`."),
  readyReplicas: countSchema.describe("Units that take requests."),
  selector: z.string().describe("Selects one agent pod of each unit, for autoscalers."),
  layouts: z.string().describe("The serving units' layouts in short, such as `ep` or `2 ep, 1 tp`."),
  retiredEpoch: countSchema.optional().describe("The highest epoch of any removed unit. A new unit starts above it."),
  controls: controlsStatusSchema.optional().describe("What trainers have set through the gateway's control routes."),
  units: z.array(unitSchema).describe("Each unit's state."),
});

export type UnitStatus = z.output<typeof unitSchema>;
export type MoEServiceStatus = z.output<typeof statusSchema>;
export type MoEService = Resource<"MoEService", MoEServiceSpec, MoEServiceStatus>;

export function heldNodes({ nodes, spareNodes = [] }: UnitStatus): string[] {
  return [...nodes, ...spareNodes];
}

export const moeServiceDefinition: ResourceDefinition<MoEServiceSpec> = {
  kind: "MoEService",
  plural: "moeservices",
  shortNames: ["moe"],
  scope: "Namespaced",
  description: "A model served behind an OpenAI-compatible gateway, by units that change layout while they serve.",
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
