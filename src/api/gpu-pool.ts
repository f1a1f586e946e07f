import { z } from "zod";
import { countSchema, positiveSchema, sizeSchema } from "./fields.js";
import { ageColumn, commonStatusFields, conditionColumn, type Resource, type ResourceDefinition } from "./meta.js";

const tolerationSchema = z.strictObject({
  key: z.string().optional().describe("The taint's key. If it is unset, every key matches."),
  operator: z.enum(["Equal", "Exists"]).optional().describe("`Exists` matches any value. The default is `Equal`."),
  value: z.string().optional().describe("The taint's value."),
  effect: z.enum(["NoSchedule", "PreferNoSchedule", "NoExecute"]).optional().describe("The effect to match, or all."),
  tolerationSeconds: countSchema.optional().describe("How long a pod stays after a NoExecute taint appears."),
});

const specSchema = z.strictObject({
  accelerator: z.string().min(1).max(63).describe("The device: `cpu`, or a catalogue name such as A100 or H200."),
  devicesPerNode: positiveSchema.max(64).describe("How many devices an agent takes. Each runs one rank."),
  maxNodes: countSchema.max(10_000).optional().describe("The most nodes that services may hold, if limited."),
  nodeSelector: z.record(z.string(), z.string()).optional().describe("The labels that the pool's nodes must have."),
  tolerations: z.array(tolerationSchema).max(64).optional().describe("The taints that the pool's nodes may have."),
  deviceResource: z
    .string()
    .min(1)
    .max(253)
    .optional()
    .describe("The node resource that counts devices. The default follows the accelerator, such as nvidia.com/gpu."),
  memoryPerDevice: sizeSchema.optional().describe("The memory that one rank may use for weights and KV cache."),
  linkBandwidth: sizeSchema
    .optional()
    .describe(
      "A device's bandwidth within its node, in bytes per second, such as 450G. The default is the catalogue's.",
    ),
  networkBandwidth: sizeSchema
    .optional()
    .describe("A device's bandwidth to other nodes, in bytes per second, such as 50G. The default is the catalogue's."),
});

const statusSchema = z.object({
  ...commonStatusFields,
  nodes: countSchema.describe("How many matching nodes are schedulable or held, up to `maxNodes`."),
  freeNodes: countSchema.describe("How many of the pool's nodes no service or job holds."),
  devices: countSchema.describe("How many devices the pool's nodes have."),
  freeDevices: countSchema.describe("How many devices the free nodes have."),
  holders: z
    .array(
      z.object({
        namespace: z.string().describe("The service's namespace."),
        service: z.string().describe("The service's name."),
        trainingJob: z.string().optional().describe("The TrainingJob that holds the nodes, if one does."),
        nodes: z.array(z.string()).describe("The nodes that it holds."),
      }),
    )
    .describe("The services and jobs that hold nodes of the pool."),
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
  description: "A GPUPool is a set of nodes with the same devices, from which services take whole nodes.",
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
