export { allocateArena } from "./arena.js";
export { measureMemoryBandwidth } from "./bandwidth.js";
export type {
  Attention,
  Choices,
  Expert,
  ExpertWork,
  Kernels,
  Pages,
  PartialAttention,
  Program,
  Segment,
} from "./kernels.js";
export { availableKernels, loadKernels } from "./load.js";
export * from "./matrix.js";
export { needsTokens, type SampledToken, type SampleHistory, Sampler } from "./sampler.js";
