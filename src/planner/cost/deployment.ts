import { range } from "../../support/collections.js";
import type { Accelerator } from "../catalogue.js";
import type { ModelShape, Precision } from "../shape/shape.js";
import { type Efficiency, type EngineName, efficiencyOf } from "./efficiency.js";
import type { Slicing } from "./slicing.js";

/** The layouts of a service, and `tep`: sliced attention with whole experts, as stock engines offer it. */
export const plannedLayouts = ["tp", "tep", "ep", "cp"] as const;
export type PlannedLayout = (typeof plannedLayouts)[number];

/** What runs, on what. */
export interface Platform {
  shape: ModelShape;
  accelerator: Accelerator;
  devicesPerNode: number;
  engine: EngineName;
  /** The default is the checkpoint's. */
  precision?: Precision | undefined;
  /** Bytes of a cached element. The default is 1 beside fp8 and fp4 weights, 4 on a CPU, and otherwise 2. */
  kvBytes?: number | undefined;
  /** How `tp` cuts feed-forward weights, and the KV cache. The defaults are `1d` and `heads`. */
  slicing?: Slicing | undefined;
  attentionBy?: "heads" | "batch" | undefined;
  efficiency?: Efficiency | undefined;
}

export interface Format {
  bytes: number;
  flops: number;
  /** Whether activations are narrowed too, which takes one more kernel before each product. */
  narrowsInput: boolean;
  /** Whether the device lacks the format, so that weights are widened as they are read. */
  widened: boolean;
}

/** One unit in one layout. Its ranks form `copies` groups that step independently. */
export interface Deployment extends Platform {
  layout: PlannedLayout;
  nodes: number;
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
  feedForward: Format;
  attention: Format;
  /** Embeddings, routers and norms. */
  wide: Format;
}

/** Four-bit formats carry a scale for each block of weights. */
const bytesPerWeight: Record<Precision, number> = { f32: 4, bf16: 2, fp8: 1, int8: 1, fp4: 0.5625, int4: 0.5625 };

export function deploy(platform: Platform, layout: PlannedLayout, nodes: number): Deployment {
  const { shape, accelerator, devicesPerNode } = platform;
  const precision = platform.precision ?? shape.precision;
  const format = (of: Precision): Format => {
    const native = of === "fp8" || of === "fp4" ? accelerator.flops[of] : undefined;
    const bytes = bytesPerWeight[of];
    return { bytes, flops: native ?? accelerator.flops.bf16, narrowsInput: !!native, widened: !native && bytes < 2 };
  };
  const wide = format(precision === "f32" ? "f32" : "bf16");
  // Published four-bit MoE checkpoints narrow only their feed-forward weights.
  const wideAttention = shape.keepsAttentionWide || (precision.endsWith("4") && shape.experts !== undefined);
  const devices = nodes * devicesPerNode;
  const onCpu = accelerator.family === "cpu";
  return {
    shape,
    accelerator,
    devicesPerNode,
    engine: platform.engine,
    slicing: platform.slicing ?? "1d",
    attentionBy: platform.attentionBy ?? "heads",
    layout,
    nodes,
    precision,
    kvBytes: platform.kvBytes ?? (onCpu ? 4 : precision.startsWith("fp") ? 1 : 2),
    efficiency: platform.efficiency ?? efficiencyOf(accelerator.family, platform.engine),
    copies: layout === "tp" ? nodes : 1,
    ranks: layout === "tp" ? devicesPerNode : devices,
    slices: { tp: devicesPerNode, cp: devicesPerNode, tep: devices, ep: 1 }[layout],
    lanes: { tp: 1, tep: 1, cp: nodes, ep: devices }[layout],
    expertRanks: layout === "ep" || layout === "tep" ? devices : 1,
    activationBytes: onCpu ? 4 : 2,
    feedForward: format(precision),
    attention: wideAttention ? wide : format(precision),
    wide,
  };
}

/** Why the model cannot be cut this way, if it cannot. */
export function splitProblem({ shape, slices }: Deployment): string | undefined {
  const uneven = shape.mixers.find((mixer) => mixer.heads % slices !== 0);
  if (!uneven) return undefined;
  const valid = range(65).filter((count) => shape.mixers.every((mixer) => mixer.heads % count === 0));
  return `${uneven.heads} attention heads cannot be split over ${slices} devices, only over ${valid.join(", ")}`;
}
