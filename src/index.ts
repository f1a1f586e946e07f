// All that the package exports. docs/reference/library.md describes it, and nothing may be taken out of it.
export type { GPUPool } from "./api/gpu-pool.js";
export type { ResourceKind, Resources } from "./api/kinds.js";
export type { LayoutSwitch } from "./api/layout-switch.js";
export { apiVersion, type Condition, conditionOf, isFinished } from "./api/meta.js";
export type { MoEService } from "./api/moe-service.js";
export type { RolloutJob } from "./api/rollout-job.js";
export type { TrainingJob } from "./api/training-job.js";
export { type Manifest, validate } from "./api/validation.js";
export { type Client, type ConnectOptions, connect, RequestError } from "./client/client.js";
export { type Estimate, type EstimateOptions, estimate, type Plan, type PlanOptions, plan } from "./planner/index.js";
export type { Layout } from "./protocol/unit.js";
export { DeadlineError, InputError } from "./support/errors.js";
