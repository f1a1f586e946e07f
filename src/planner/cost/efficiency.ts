import type { Accelerator } from "../accelerators.js";
import fitted from "./fitted.json" with { type: "json" };

export const engines = ["builtin", "vllm", "sglang", "trtllm"] as const;
export type EngineName = (typeof engines)[number];

/** How far real software falls short of the datasheet. These values are the priors that fitting starts from. */
export const nominalEfficiency = {
  /** Fractions of peak: reading weights, reading KV, dense products, experts' products, attention, and links. */
  weightBandwidth: 0.75,
  kvBandwidth: 0.7,
  denseCompute: 0.6,
  expertCompute: 0.45,
  /** FlashAttention-3 alone, 540 of 800 TFLOP/s in appendix B of Yang et al. Serving rows say little about it. */
  attentionCompute: 0.675,
  linkBandwidth: 0.65,
  /**
   * The speed of products whose weights must first be dequantised, relative to those in a format that the device has.
   */
  widenedSpeed: 0.8,
  /** The least time of one kernel in a captured graph. */
  kernelUs: 4,
  /** The host's time to launch one kernel when a step holds a prompt, and so runs without a graph. */
  eagerKernelUs: 30,
  /** The host's time for each sequence of a step. */
  sequenceUs: 10,
  /** The latency of a collective within a node, for each doubling of its ranks. */
  collectiveUs: 3,
  /** The latency of an exchange between nodes. */
  networkUs: 50,
  /** Times that a layer reads or writes a token's hidden state outside its products. */
  activationPasses: 20,
  /** An expert's slice of this width runs at half speed. */
  halfSpeedWidth: 64,
  /** The shape of the gamma distribution of experts' popularity. Large is uniform. */
  routingEvenness: 2,
  /** The standard deviation of experts' loads over their mean, once they are placed on ranks. */
  expertSkew: 0.3,
  /**
   * Requests that ended close together come back together. This is the number of extra prompts in a prefill step for
   * each request that ends per step.
   */
  arrivalClustering: 4,
  /** The share of the other requests' prompts that a request waits behind. */
  promptsAhead: 0.05,
  /** The time from a request's arrival to its first step, and from its token to the client. */
  frontEndMs: 20,
};

export type Efficiency = typeof nominalEfficiency;

/** Constants common to GPUs, and the factors by which one family or engine departs from them. */
export interface Calibration {
  common: Partial<Efficiency>;
  factors: Record<string, Partial<Efficiency>>;
}

/** A CPU's peaks are measured with the engine's own kernels, so little is lost against them. */
const cpuEfficiency: Efficiency = {
  ...nominalEfficiency,
  weightBandwidth: 1,
  kvBandwidth: 0.7,
  denseCompute: 1,
  expertCompute: 0.8,
  attentionCompute: 0.5,
  linkBandwidth: 1,
  widenedSpeed: 1,
  kernelUs: 5,
  eagerKernelUs: 0,
  sequenceUs: 40,
  // These two are from bench/fit-cpu.ts, and include the engine's own work around each exchange.
  collectiveUs: 285,
  networkUs: 586,
  halfSpeedWidth: 8,
  routingEvenness: 8,
  frontEndMs: 3,
};

export function efficiencyOf(family: Accelerator["family"], engine: EngineName): Efficiency {
  if (family === "cpu") return cpuEfficiency;
  return calibrated(family === "tpu" ? fitted.tpu : fitted.gpu, family, engine);
}

/** A family or an engine that was never measured takes the common constants. */
export function calibrated({ common, factors }: Calibration, family: string, engine: string): Efficiency {
  const efficiency = { ...nominalEfficiency, ...common };
  for (const departure of [factors[family], factors[engine]]) {
    for (const [name, factor] of Object.entries(departure ?? {})) efficiency[name as keyof Efficiency] *= factor;
  }
  return efficiency;
}
