import type { ExternalSettings, Slicing } from "../../protocol/engine-settings.js";
import type { Accelerator } from "../accelerators.js";
import { kvBytesIn, widthIn } from "../engine-args.js";
import type { ModelShape, Precision } from "../shape/shape.js";
import { type Efficiency, type EngineName, efficiencyOf } from "./efficiency.js";

/** The layouts of a service, and `tep`: sliced attention with whole experts, as stock engines offer it. */
export const plannedLayouts = ["tp", "tep", "ep", "cp"] as const;
export type PlannedLayout = (typeof plannedLayouts)[number];

export type SwitchStrategy = NonNullable<ExternalSettings["strategy"]>;

/** What runs, on what. */
export interface ServingPlatform {
  shape: ModelShape;
  accelerator: Accelerator;
  devicesPerNode: number;
  engine: EngineName;
  /** Of vLLM or SGLang. The default is `sleep`, as it is for a service. */
  switchStrategy?: SwitchStrategy | undefined;
  /** A service's, which may set the engine's share of a device and the types of its weights and KV cache. */
  engineArgs?: readonly string[] | undefined;
  layoutArgs?: Partial<Record<PlannedLayout, readonly string[]>> | undefined;
  /** The default is the checkpoint's. */
  precision?: Precision | undefined;
  /** Bytes of a cached element. The default is 2 whatever the weights are, and 4 for the built-in engine on a CPU. */
  kvBytes?: number | undefined;
  /** How `tp` cuts feed-forward weights, and the KV cache. The defaults are `1d` and `heads`. */
  slicing?: Slicing | undefined;
  attentionBy?: "heads" | "batch" | undefined;
  efficiency?: Efficiency | undefined;
}

export interface WeightFormat {
  bytes: number;
  flops: number;
  /** Whether activations are narrowed too, which takes one more kernel before each product. */
  narrowsInput: boolean;
  /** Whether the device lacks the format, so that weights are widened as they are read. */
  widened: boolean;
}

/** One unit in one layout. Its ranks form `copies` groups that step independently. */
export interface ModelDeployment extends ServingPlatform {
  layout: PlannedLayout;
  nodes: number;
  /** The service's arguments in this layout. */
  args: readonly string[];
  precision: Precision;
  kvBytes: number;
  efficiency: Efficiency;
  slicing: Slicing;
  copies: number;
  /** Ranks of one copy. */
  ranks: number;
  /** Ways that heads and dense blocks are sliced. */
  slices: number;
  /** Ways that a copy's tokens are divided: over ranks in `ep`, over nodes in `cp`. */
  lanes: number;
  /** Ranks that whole experts are dealt to. With 1, every expert is sliced. */
  expertRanks: number;
  activationBytes: number;
  feedForward: WeightFormat;
  attention: WeightFormat;
  /** Embeddings, routers and norms. */
  wide: WeightFormat;
}

/** Four-bit formats carry a scale for each block of weights. */
const bytesPerWeight: Record<Precision, number> = { f32: 4, bf16: 2, fp8: 1, int8: 1, fp4: 0.5625, int4: 0.5625 };

/** Whether a service can run the engine through a driver, whose limits the model then follows. */
export function hasDriver(engine: EngineName): engine is "vllm" | "sglang" {
  return engine === "vllm" || engine === "sglang";
}

export function deploy(platform: ServingPlatform, layout: PlannedLayout, nodes: number): ModelDeployment {
  const { shape, accelerator, devicesPerNode, engine, switchStrategy, engineArgs, layoutArgs } = platform;
  const args = [...(engineArgs ?? []), ...(layoutArgs?.[layout] ?? [])];
  const precision = platform.precision ?? servedPrecision(shape.precision, args);
  const format = (of: Precision): WeightFormat => {
    const native = of === "fp8" || of === "fp4" ? accelerator.flops[of] : undefined;
    const bytes = bytesPerWeight[of];
    return { bytes, flops: native ?? accelerator.flops.bf16, narrowsInput: !!native, widened: !native && bytes < 2 };
  };
  const wide = format(precision === "f32" ? "f32" : "bf16");
  // Published four-bit MoE checkpoints narrow only their feed-forward weights.
  const wideAttention = shape.keepsAttentionWide || (precision.endsWith("4") && shape.experts !== undefined);
  const onCpu = accelerator.family === "cpu";
  return {
    shape,
    accelerator,
    devicesPerNode,
    engine,
    switchStrategy,
    engineArgs,
    layoutArgs,
    args,
    slicing: platform.slicing ?? "1d",
    attentionBy: platform.attentionBy ?? "heads",
    layout,
    nodes,
    precision,
    kvBytes: platform.kvBytes ?? kvBytesIn(args) ?? (onCpu && engine === "builtin" ? 4 : 2),
    efficiency: platform.efficiency ?? efficiencyOf(accelerator.family, engine),
    // The `cp` of vLLM and SGLang is a server on each node, as `tp` is.
    ...groupsOf(layout === "cp" && hasDriver(engine) ? "tp" : layout, nodes, devicesPerNode),
    activationBytes: onCpu ? 4 : 2,
    feedForward: format(precision),
    attention: wideAttention ? wide : format(precision),
    wide,
  };
}

type Groups = Pick<ModelDeployment, "copies" | "ranks" | "slices" | "lanes" | "expertRanks">;

function groupsOf(layout: PlannedLayout, nodes: number, devicesPerNode: number): Groups {
  const devices = nodes * devicesPerNode;
  return {
    copies: layout === "tp" ? nodes : 1,
    ranks: layout === "tp" ? devicesPerNode : devices,
    slices: { tp: devicesPerNode, cp: devicesPerNode, tep: devices, ep: 1 }[layout],
    lanes: { tp: 1, tep: 1, cp: nodes, ep: devices }[layout],
    expertRanks: layout === "ep" || layout === "tep" ? devices : 1,
  };
}

/** `--dtype` leaves quantised weights as they are. */
function servedPrecision(stored: Precision, args: readonly string[]): Precision {
  return bytesPerWeight[stored] < 2 ? stored : (widthIn(args) ?? stored);
}
