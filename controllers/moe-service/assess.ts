import { quantityValue } from "../../src/api/fields.js";
import type { GPUPool } from "../../src/api/gpu-pool.js";
import { conditionOf } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { type Assessment, assessService } from "../../src/planner/assess.js";
import { shapeOf } from "../../src/planner/shape/read.js";
import { externalStrategies } from "../../src/protocol/engine-settings.js";
import type { ModelReport } from "../../src/protocol/reports.js";
import { InputError } from "../../src/support/errors.js";
import { serviceTiers } from "../pods/gateway.js";
import type { ControllerContext } from "../shared/context.js";
import { type ConditionUpdate, keepCondition } from "../shared/status.js";
import type { NotReadyReason } from "./status.js";

const doesNotFit = "DoesNotFit";
const goalsAtRisk = "GoalsAtRisk";

/** An assessment is kept as long as its model report, and is made again when the service or its pool changes. */
const cache = new WeakMap<ModelReport, { key: string; assessment: Assessment }>();

/** Asks the cost model whether a service fits and meets its goals, once a gateway has reported the model's config. */
export function assess({ client, channels }: ControllerContext, service: MoEService): Assessment | undefined {
  const model = channels.of(service.metadata)?.model;
  const pool = client.get("GPUPool", { name: service.spec.pool });
  if (!model || !pool) return undefined;
  const key = [service.metadata.generation, pool.metadata.uid, pool.metadata.generation].join();
  const known = cache.get(model);
  const assessment = known?.key === key ? known.assessment : runCostModel(model, service, pool);
  cache.set(model, { key, assessment });
  return assessment;
}

/** A service that does not fit gets no nodes, unless it already serves and so has proved the cost model wrong. */
export function whyItDoesNotFit(service: MoEService, assessment: Assessment | undefined): NotReadyReason | undefined {
  if (service.status?.readyReplicas) return undefined;
  if (assessment) return assessment.refusal ? { reason: doesNotFit, message: assessment.refusal } : undefined;
  const ready = conditionOf(service, "Ready");
  const stands = ready?.reason === doesNotFit && ready.observedGeneration === service.metadata.generation;
  return stands ? { reason: doesNotFit, message: ready.message } : undefined;
}

export function goalConditions(service: MoEService, assessment: Assessment | undefined): ConditionUpdate[] {
  if (!assessment) return keepCondition(service, goalsAtRisk);
  const message = assessment.warnings.join("; ");
  return message ? [{ type: goalsAtRisk, isTrue: true, reason: "CostModel", message }] : [];
}

function runCostModel({ config }: ModelReport, { spec }: MoEService, { spec: pool }: GPUPool): Assessment {
  const amount = (size: string | undefined): number | undefined => (size ? quantityValue(size) : undefined);
  try {
    const assessment = assessService({
      ...spec,
      switchStrategy: externalStrategies.find((strategy) => strategy === spec.switchStrategy),
      shape: shapeOf(config, "config.json"),
      accelerator: pool.accelerator,
      devicesPerNode: pool.devicesPerNode,
      memoryBytesPerDevice: amount(pool.memoryPerDevice),
      linkBytesPerSecond: amount(pool.linkBandwidth),
      networkBytesPerSecond: amount(pool.networkBandwidth),
      tiers: serviceTiers(spec),
    });
    if (spec.engine !== "builtin") return assessment;
    // The built-in engine runs on CPUs and measures its own step times. On a CPU pool it also checks its own memory.
    const onCpus = /^cpu$/i.test(pool.accelerator);
    return { ...assessment, predictor: undefined, ...(onCpus && { refusal: undefined, warnings: [] }) };
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return { warnings: [`fit and goals are not checked: ${error.message}`], layouts: [], smallerSizes: [] };
  }
}
