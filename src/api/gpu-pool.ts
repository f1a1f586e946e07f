import { z } from "zod";
import { countSchema, sizeSchema } from "./fields.js";
import { ageColumn, commonStatusFields, conditionColumn, type Resource, type ResourceDefinition } from "./meta.js";

const tolerationSchema = z.strictObject({
  key: z.string().optional().describe("The taint's key. Without it, every key."),
  operator: z.enum(["Equal", "Exists"]).optional().describe("`Exists` matches any value. The default is `Equal`."),
  value: z.string().optional().describe("The taint's value."),
  effect: z.enum(["NoSchedule", "PreferNoSchedule", "NoExecute"]).optional().describe("Without it, every effect."),
  tolerationSeconds: countSchema.optional().describe("How long a pod stays after a NoExecute taint appears."),
});

const specSchema = z.strictObject({
  accelerator: z.string().min(1).max(63).describe("`cpu`, or a catalogue name such as A100, H100, H200 or B200."),
  devicesPerNode: z.int().min(1).max(64).describe("Devices that an agent takes on its node. Each runs one rank."),
  maxNodes: countSchema.max(10_000).optional().describe("The most nodes that services may hold. Without it, all."),
  nodeSelector: z.record(z.string(), z.string()).optional().describe("Labels that a node of the pool must have."),
  tolerations: z.array(tolerationSchema).max(64).optional().describe("Taints that the pool's nodes may have."),
  deviceResource: z
    .string()
    .min(1)
    .max(253)
    .optional()
    .describe("The node resource that counts devices. The default follows the accelerator, such as nvidia.com/gpu."),
  memoryPerDevice: sizeSchema.optional().describe("What one rank may use for weights and KV cache together."),
  linkBandwidth: sizeSchema
    .optional()
    .describe("Bytes a second from a device to others of its node, such as 450G. The default is the catalogue's."),
  networkBandwidth: sizeSchema
    .optional()
    .describe("Bytes a second from a device to other nodes, such as 50G. The default is the catalogue's."),
});

const statusSchema = z.object({
  ...commonStatusFields,
  nodes: countSchema.describe("Matching nodes that are schedulable or held, up to `maxNodes`."),
  freeNodes: countSchema.describe("Those that no service holds."),
  devices: countSchema.describe("Devices on the pool's nodes."),
  freeDevices: countSchema.describe("Devices on the free nodes."),
  holders: z
    .array(
      z.object({
        namespace: z.string().describe("The service's namespace."),
        service: z.string().describe("The service's name."),
        trainingJob: z.string().optional().describe("The job that holds the nodes, if the service itself does not."),
        nodes: z.array(z.string()).describe("The nodes that it holds."),
      }),
    )
    .describe("Who holds the rest."),
});

export type GPUPoolSpec = z.output<typeof specSchema>;
export type GPUPoolSpecInput = z.input<typeof specSchema>;
export type GPUPoolStatus = z.output<typeof statusSchema>;
export type GPUPool = Resource<"GPUPool", GPUPoolSpec, GPUPoolStatus>;

export function deviceResourceOf({ deviceResource, accelerator }: GPUPoolSpec): string {
  if (deviceResource) return deviceResource;
  if (/^cpu$/i.test(accelerator)) return "cpu";
  if (/^(AMD\W*)?(Instinct\W*)?MI\d/i.test(accelerator)) return "amd.com/gpu";
  return /^TPU/i.test(accelerator) ? "google.com/tpu" : "nvidia.com/gpu";
}

export const gpuPoolDefinition: ResourceDefinition<GPUPoolSpec> = {
  kind: "GPUPool",
  plural: "gpupools",
  shortNames: ["gp"],
  scope: "Cluster",
  description: "A set of like nodes that services take whole nodes from.",
  spec: specSchema,
  status: statusSchema,
  rootRules: [],
  transitions: [],
  columns: [
    { name: "Accelerator", type: "string", jsonPath: ".spec.accelerator" },
    { name: "Nodes", type: "integer", jsonPath: ".status.nodes" },
    { name: "Free", type: "integer", jsonPath: ".status.freeNodes" },
    { name: "Devices", type: "integer", jsonPath: ".status.devices" },
    conditionColumn("Ready", "Ready", "status"),
    ageColumn,
  ],
};
