import type { z } from "zod";
import { InputError } from "../support/errors.js";
import type { GPUPoolSpecInput } from "./gpu-pool.js";
import { definitions, isResourceKind, type ResourceKind, type Resources } from "./kinds.js";
import type { LayoutSwitchSpecInput } from "./layout-switch.js";
import type { apiVersion, DraftMeta } from "./meta.js";
import type { serviceSpecSchema } from "./moe-service-spec.js";
import { check, describeProblem, resourceSchema } from "./parse.js";
import type { RolloutJobSpecInput } from "./rollout-job.js";
import type { trainingFields } from "./training-job.js";
import { isRecord } from "./values.js";

interface WrittenSpecs {
  GPUPool: GPUPoolSpecInput;
  MoEService: z.input<typeof serviceSpecSchema>;
  LayoutSwitch: LayoutSwitchSpecInput;
  RolloutJob: RolloutJobSpecInput;
  TrainingJob: z.input<typeof trainingFields>;
}

interface Written<Kind, Spec> {
  apiVersion: typeof apiVersion;
  kind: Kind;
  metadata: DraftMeta;
  spec: Spec;
}

/** A resource as its author writes it: fields that have a default may be left out. */
export type Manifest<K extends ResourceKind = ResourceKind> = { [Each in K]: Written<Each, WrittenSpecs[Each]> }[K];

type Defaulted = { [Each in ResourceKind]: Written<Each, Resources[Each]["spec"]> }[ResourceKind];

/** Checks a resource as its CRD would, and returns it with the defaults in its spec. Throws an `InputError`. */
export function validate(manifest: unknown): Defaulted {
  if (!isRecord(manifest) || !isResourceKind(manifest.kind)) {
    throw new InputError(`kind: must be one of ${Object.keys(definitions).join(", ")}`);
  }
  const checked = check(resourceSchema(manifest.kind), manifest);
  if ("problems" in checked) throw new InputError(checked.problems.map(describeProblem).join("; "));
  // The schema's default namespace is local mode's. On a cluster that choice is the client's.
  return { ...checked.value, metadata: manifest.metadata } as Defaulted;
}
