import type { ExternalSettings, Slicing } from "../../protocol/engine-settings.js";
import type { Accelerator } from "../accelerators.js";
import { kvBytesIn, widthIn } from "../engine-args.js";
import type { ModelShape, Precision } from "../shape/shape.js";
import { type Efficiency, type EngineName, efficiencyOf } from "./efficiency.js";

/**
 * The layouts of a service, and `tep`: tensor-parallel attention with expert-parallel MoE, as stock engines offer it.
 */
export const plannedLayouts = ["tp", "tep", "ep", "cp"] as const;
export type PlannedLayout = (typeof plannedLayouts)[number];

export type SwitchStrategy = NonNullable<ExternalSettings["strategy"]>;

/** A model, the engine that serves it, and the devices that it runs on. */
export interface ServingPlatform {
  shape: ModelShape;
  accelerator: Accelerator;
  devicesPerNode: number;
  engine: EngineName;
  /** How vLLM or SGLang switches. The default is `sleep`, as it is for a service. */
  switchStrategy?: SwitchStrategy | undefined;
  /** A service's arguments, which may set the engine's share of a device and the types of its weights and KV cache. */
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

/** The bytes of one weight in some precision, and the device's peak FLOP/s with it. */
export interface WeightFormat {
  bytes: number;
  flops: number;
  /** Whether activations are quantised too, which takes one more kernel before each product. */
  narrowsInput: boolean;
  /** Whether the device lacks the format, so that weights are dequantised as they are read. */
  widened: boolean;
}

/** One unit in one layout, as the cost model sees it. Its ranks form `replicas` groups that step independently. */
export interface ModelDeployment extends ServingPlatform {
  layout: PlannedLayout;
  nodes: number;
  /** The service's arguments in this layout. */
  args: readonly string[];
  precision: Precision;
  kvBytes: number;
  efficiency: Efficiency;
  slicing: Slicing;
  replicas: number;
  /** The ranks of one replica. */
  ranks: number;
  /** The tensor-parallel size: how many ways heads and dense blocks are sharded. */
  tpSize: number;
  /** How many ways a replica's tokens are divided: over ranks in `ep` (data-parallel attention), over nodes in `cp`. */
  tokenWays: number;
  /** The expert-parallel size: the ranks over which whole experts are spread. With 1, every expert is sharded. */
  epSize: number;
  activationBytes: number;
  feedForward: WeightFormat;
  attention: WeightFormat;
  /** The format of embeddings, routers and norms, which are never quantised. */
  wide: WeightFormat;
}

/** Four-bit formats carry a scale for each block of weights. */
const bytesPerWeight: Record<Precision, number> = { f32: 4, bf16: 2, fp8: 1, int8: 1, fp4: 0.5625, int4: 0.5625 };

/** Whether a service can run the engine through a driver, whose limits the model then follows. */
export function hasDriver(engine: EngineName): engine is "vllm" | "sglang" {
  return engine === "vllm" || engine === "sglang";
}

/** Puts a platform in a layout on some nodes, and fills in every default. */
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
  // Published four-bit MoE checkpoints quantise only their feed-forward weights.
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

type Groups = Pick<ModelDeployment, "replicas" | "ranks" | "tpSize" | "tokenWays" | "epSize">;

function groupsOf(layout: PlannedLayout, nodes: number, devicesPerNode: number): Groups {
  const devices = nodes * devicesPerNode;
  return {
    replicas: layout === "tp" ? nodes : 1,
    ranks: layout === "tp" ? devicesPerNode : devices,
    tpSize: { tp: devicesPerNode, cp: devicesPerNode, tep: devices, ep: 1 }[layout],
    tokenWays: { tp: 1, tep: 1, cp: nodes, ep: devices }[layout],
    epSize: layout === "ep" || layout === "tep" ? devices : 1,
  };
}

/** `--dtype` leaves quantised weights as they are. */
function servedPrecision(stored: Precision, args: readonly string[]): Precision {
  return bytesPerWeight[stored] < 2 ? stored : (widthIn(args) ?? stored);
}
