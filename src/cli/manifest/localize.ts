import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { RolloutJobSpec } from "../../api/rollout-job.js";
import type { Desired } from "../../kube/objects.js";
import { isRecord } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { projectKey } from "./config-map.js";
import type { ManifestEntry } from "./manifest.js";

/** Checks that the objects can run on this machine with nothing but each other, and makes their paths absolute. */
export function localize(entries: ManifestEntry[]): Desired[] {
  const drafts = entries.flatMap((entry) => {
    const scope = new Scope(entry, entries);
    const { draft } = entry;
    if (draft.kind === "ConfigMap") return [];
    if (draft.kind === "MoEService") return localService(draft, scope);
    if (draft.kind === "RolloutJob") return localJob(draft, scope);
    if (draft.kind === "TrainingJob") return localTraining(draft, scope);
    if (draft.kind === "LayoutSwitch") scope.find("MoEService", draft.spec.service, "service");
    return draft;
  });
  if (drafts.some(({ kind }) => kind === "MoEService")) return drafts;
  throw new InputError(`there is no MoEService in ${[...new Set(entries.map(({ file }) => file))].join(", ")}`);
}

function localService(draft: Desired<"MoEService">, scope: Scope): Desired {
  const { pool, model, gateway, env = [] } = draft.spec;
  scope.find("GPUPool", pool, "pool");
  if (model.hub)
    throw scope.error("model.hub", "local mode does not download; run `moeshift download` and give a path");
  scope.refuseClaim(model, "model");
  scope.checkSecret(gateway.apiKeysSecret, "gateway.apiKeysSecret");
  scope.checkSecret(gateway.controlKeySecret, "gateway.controlKeySecret");
  for (const { valueFrom } of env) {
    if (!valueFrom) continue;
    if (!isRecord(valueFrom.secretKeyRef)) throw scope.error("env", "in local mode, valueFrom takes only secretKeyRef");
    if (!valueFrom.secretKeyRef.optional) scope.checkSecret(valueFrom.secretKeyRef, "env");
  }
  return { ...draft, spec: { ...draft.spec, model: { path: scope.existing(model.path ?? "", "model.path") } } };
}

function localJob(draft: Desired<"RolloutJob">, scope: Scope): Desired {
  const { service, prompts, carryOver, output } = draft.spec;
  scope.find("MoEService", service, "service");
  scope.refuseClaim(prompts ?? {}, "prompts");
  scope.refuseClaim(carryOver ?? {}, "carryOver");
  scope.refuseClaim(output, "output");
  const spec = {
    ...draft.spec,
    prompts: prompts && { ...prompts, configMap: undefined, path: promptsPath(prompts, scope) },
    carryOver: carryOver && { path: scope.existing(carryOver.path, "carryOver.path") },
    output: { path: scope.absolute(output.path) },
  };
  const sharer = scope.entries.find(
    (other) =>
      other.draft !== draft &&
      other.draft.kind === "RolloutJob" &&
      resolve(dirname(other.file), other.draft.spec.output.path) === spec.output.path,
  );
  if (sharer) throw scope.error("output.path", `${sharer.draft.metadata.name} writes to the same file`);
  return { ...draft, spec };
}

function promptsPath({ path = "", configMap }: NonNullable<RolloutJobSpec["prompts"]>, scope: Scope): string {
  if (!configMap) return scope.existing(path, "prompts.path");
  const file = projectKey(scope.find("ConfigMap", configMap.name, "prompts.configMap.name"), configMap.key);
  if (file) return file;
  throw scope.error("prompts.configMap.key", `ConfigMap ${configMap.name} has no key ${configMap.key}`);
}

type Written<K> = Extract<ManifestEntry["draft"], { kind: K }>;

function localTraining(draft: Desired<"TrainingJob">, scope: Scope): Desired {
  const { service, pool, nodes, prompts, checkpoints, reward } = draft.spec;
  const served = scope.find("MoEService", service, "service").spec;
  const { metadata, spec: room } = scope.find("GPUPool", pool ?? served.pool, "pool");
  const needed = nodes.min + (metadata.name === served.pool ? Math.max(1, served.units.min) * served.nodesPerUnit : 0);
  if (needed > (room.maxNodes ?? needed)) {
    throw scope.error("nodes.min", `pool ${metadata.name} has ${room.maxNodes} nodes; raise its maxNodes to ${needed}`);
  }
  scope.refuseClaim(prompts, "prompts");
  scope.refuseClaim(checkpoints, "checkpoints");
  scope.checkSecret(reward.http?.tokenSecret, "reward.http.tokenSecret");
  const spec = {
    ...draft.spec,
    prompts: { ...prompts, path: scope.existing(prompts.path, "prompts.path") },
    checkpoints: { ...checkpoints, path: scope.absolute(checkpoints.path) },
  };
  return { ...draft, spec };
}

/** Resolves the names and paths that one object refers to. A `field` is a path within its spec. */
class Scope {
  constructor(
    private readonly entry: ManifestEntry,
    readonly entries: ManifestEntry[],
  ) {}

  error(field: string, message: string): InputError {
    return this.entry.error({ path: ["spec", ...field.split(".")], message });
  }

  find<K extends ManifestEntry["draft"]["kind"]>(kind: K, name: unknown, field: string): Written<K> {
    const { namespace } = this.entry.draft.metadata;
    const visible = this.entries
      .map(({ draft }) => draft)
      .filter((draft) => draft.kind === kind && (draft.metadata.namespace ?? namespace) === namespace);
    const found = visible.find(({ metadata }) => metadata.name === name);
    if (found) return found as Written<K>;
    const others = visible.map(({ metadata }) => metadata.name).join(", ");
    throw this.error(field, `there is no ${kind} named ${name}; ${others ? `the manifest has ${others}` : "add one"}`);
  }

  checkSecret(ref: { name?: unknown; key?: unknown } | undefined, field: string): void {
    if (!ref || this.find("Secret", ref.name, field).data?.[String(ref.key)]) return;
    throw this.error(field, `Secret ${ref.name} has nothing under the key ${ref.key}`);
  }

  refuseClaim({ claimName }: { claimName?: string }, field: string): void {
    if (claimName) throw this.error(`${field}.claimName`, "local mode has no volumes; give only a path");
  }

  absolute(path: string): string {
    return resolve(dirname(this.entry.file), path);
  }

  existing(path: string, field: string): string {
    const absolute = this.absolute(path);
    if (!existsSync(absolute)) throw this.error(field, `${absolute} does not exist`);
    return absolute;
  }
}
