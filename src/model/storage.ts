import { isNorm, type TensorSpec, tensorName } from "./catalogue.js";
import type { ModelConfig } from "./config.js";
import { type Family, families } from "./families.js";

/** Where a checkpoint may keep a tensor of the catalogue: inside the stored tensor `name`, from `firstRow` on. */
export interface Storage {
  name: string;
  shape: number[];
  firstRow: number;
}

/** The places to look, starting with the one that the family's published checkpoints use. */
export function storagesOf(config: ModelConfig, spec: TensorSpec): [Storage, ...Storage[]] {
  const { role, rows, columns } = spec;
  const whole = (name: string): Storage => ({ name, shape: isNorm(role) ? [columns] : [rows, columns], firstRow: 0 });
  if (role === "embedding" && config.tiedEmbeddings) return [whole(spec.name), whole(tensorName("head"))];
  if (role !== "router" && spec.expert === undefined) return [whole(spec.name)];

  const { expertNames: names }: Family = families[config.family];
  const inOwnBlock = (name: string): string => (names ? name.replace(".mlp.", `.${names.block}.`) : name);
  const published = inOwnBlock(spec.name).replace(
    /(gate|up|down)_proj/,
    (name, part: "gate" | "up" | "down") => names?.[part] ?? name,
  );
  if (spec.expert === undefined) return [whole(published), whole(spec.name)];
  const fused = fusedStorage(spec, spec.expert, config.moe?.experts ?? 0);
  return [whole(published), whole(spec.name), fused, { ...fused, name: inOwnBlock(fused.name) }];
}

/** `down_proj` is [experts, hidden, width]; `gate_up_proj` is [experts, 2 × width, hidden], gate first. */
function fusedStorage({ role, layer, rows, columns }: TensorSpec, expert: number, experts: number): Storage {
  const prefix = `model.layers.${layer}.mlp.experts`;
  if (role === "expertDown") {
    return { name: `${prefix}.down_proj`, shape: [experts, rows, columns], firstRow: expert * rows };
  }
  const firstRow = (2 * expert + (role === "expertUp" ? 1 : 0)) * rows;
  return { name: `${prefix}.gate_up_proj`, shape: [experts, 2 * rows, columns], firstRow };
}
