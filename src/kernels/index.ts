export type * from "./kernels.js";
export { availableKernels, loadKernels } from "./load.js";
export * from "./matrix.js";
export { allocateArena, measureMemoryBandwidth } from "./memory.js";
export { needsTokens, type SampledToken, type SampleHistory, Sampler } from "./sampler.js";
