import type { ModelConfig } from "../config.js";
import { findFamily } from "../families.js";
import { isBias, isNorm, type TensorSpec, tensorName } from "../tensor-specs.js";

/** Where a checkpoint may keep a weight: inside the stored tensor `name`, from `firstRow` on. */
export interface StorageLocation {
  name: string;
  shape: number[];
  firstRow: number;
}

/** The places to look for a weight, starting with the one that the family's published checkpoints use. */
export function storageLocationsOf(config: ModelConfig, spec: TensorSpec): [StorageLocation, ...StorageLocation[]] {
  const { role, rows, columns } = spec;
  const shape = isNorm(role) || isBias(role) ? [columns] : [rows, columns];
  const whole = (name: string): StorageLocation => ({ name, shape, firstRow: 0 });
  const { expertNames: names, sharedExpertName } = findFamily(config.family) ?? {};
  if (sharedExpertName && role.startsWith("shared")) {
    return [whole(spec.name.replace("shared_expert", sharedExpertName))];
  }
  if (role === "embedding" && config.tiedEmbeddings) return [whole(spec.name), whole(tensorName("head"))];
  if (role !== "router" && spec.expert === undefined) return [whole(spec.name)];

  const inOwnBlock = (name: string): string => (names ? name.replace(".mlp.", `.${names.block}.`) : name);
  const published = inOwnBlock(spec.name).replace(
    /(gate|up|down)_proj/,
    (name, part: "gate" | "up" | "down") => names?.[part] ?? name,
  );
  if (spec.expert === undefined) return [whole(published), whole(spec.name)];
  const fused = fusedLocation(spec, spec.expert, config.moe?.experts ?? 0);
  return [whole(published), whole(spec.name), fused, { ...fused, name: inOwnBlock(fused.name) }];
}

/** Whether a stored tensor is one that the forward pass is known not to need. `stored` has the names of all of them. */
export function isUnusedTensor(
  { moe }: ModelConfig,
  { name, shape }: Omit<StorageLocation, "firstRow">,
  stored: ReadonlyMap<string, unknown>,
): boolean {
  // Older Llama checkpoints store this table, which follows from the config.
  if (name.endsWith(".rotary_emb.inv_freq")) return true;
  // Transformers saves a shared expert of no width, and its gate.
  if (shape.includes(0) || (moe && !moe.shared && name.endsWith(".shared_expert_gate.weight"))) return true;
  // DeepSeek-V3 ends with a layer that drafts tokens for speculative decoding. Only such a layer has `eh_proj`.
  const layer = /^model\.layers\.\d+\./.exec(name)?.[0];
  return stored.has(`${layer}eh_proj.weight`);
}

/** `down_proj` is [experts, hidden, width]; `gate_up_proj` is [experts, 2 × width, hidden], gate first. */
function fusedLocation({ role, layer, rows, columns }: TensorSpec, expert: number, experts: number): StorageLocation {
  const prefix = `model.layers.${layer}.mlp.experts`;
  if (role === "expertDown") {
    return { name: `${prefix}.down_proj`, shape: [experts, rows, columns], firstRow: expert * rows };
  }
  const firstRow = (2 * expert + (role === "expertUp" ? 1 : 0)) * rows;
  return { name: `${prefix}.gate_up_proj`, shape: [experts, 2 * rows, columns], firstRow };
}
