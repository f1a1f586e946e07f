import { cp, mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { fromBf16 } from "../../kernels/float16.js";
import {
  SafetensorsFile,
  type StoredTensor,
  type TensorSource,
  writeSafetensors,
} from "../../model/loader/safetensors.js";
import { numel } from "../../support/collections.js";

const weightsName = "model.safetensors";

/**
 * The factor of each tensor that has a head's dimensions. The zeros halve a head's mean square, which √2 on the
 * queries and keys restores, so that the norms' epsilon weighs as before. Their product is then twice as large, and
 * attention divides it by a root of the head's size that is only √2 larger. The queries' norm takes off the rest.
 */
const factors = new Map([
  ["q_proj", Math.SQRT2],
  ["k_proj", Math.SQRT2],
  ["v_proj", 1],
  ["o_proj", 1],
  ["q_norm", Math.SQRT1_2],
  ["k_norm", 1],
]);

/**
 * Copies the demo's model, a Qwen3-MoE in bf16, with heads twice as wide that compute the same function. Dimension j
 * of a head goes to 2j, where RoPE gives it the same frequency and the same partner, and zeros lie between. The copy
 * is in float32, since bf16 would round the factors.
 */
export async function widenHeads(source: string, target: string): Promise<void> {
  // Made first, or it would take the mode of a package that is installed read-only.
  await mkdir(target, { recursive: true });
  await cp(source, target, { recursive: true, filter: (path) => !/\/(model\.safetensors|config\.json)$/.test(path) });
  const config: { head_dim: number } = JSON.parse(await readFile(join(source, "config.json"), "utf8"));
  const widened = { ...config, head_dim: 2 * config.head_dim, torch_dtype: "float32" };
  await writeFile(join(target, "config.json"), JSON.stringify(widened, null, 2));
  const file = new SafetensorsFile(join(source, weightsName));
  try {
    await writeSafetensors(join(target, weightsName), file.tensors.map(widen));
  } finally {
    file.close();
  }
}

function widen(tensor: StoredTensor): TensorSource {
  const { name, shape } = tensor;
  const values = valuesOf(tensor);
  const role = /self_attn\.(\w+)\.weight$/.exec(name)?.[1] ?? "";
  const factor = factors.get(role);
  if (factor === undefined) return { name, shape, dtype: "f32", chunks: () => [new Uint8Array(values.buffer)] };
  // Heads lie along the columns of the output projection, and along the rows of the others.
  const axis = role === "o_proj" ? 1 : 0;
  const stride = shape[axis + 1] ?? 1;
  const wide = new Float32Array(2 * values.length);
  for (const [index, value] of values.entries()) wide[2 * index - (index % stride)] = factor * value;
  return {
    name,
    shape: shape.map((size, index) => (index === axis ? 2 * size : size)),
    dtype: "f32",
    chunks: () => [new Uint8Array(wide.buffer)],
  };
}

function valuesOf({ name, dtype, shape, file, position }: StoredTensor): Float32Array {
  if (dtype !== "bf16") throw new Error(`${name} is stored as ${dtype}, and the demo's model is in bf16`);
  const bits = new Uint16Array(numel(shape));
  file.read(new Uint8Array(bits.buffer), position);
  return Float32Array.from(bits, fromBf16);
}
